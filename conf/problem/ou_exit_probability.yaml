# Probability of leaving a ball by the horizon, with the drift -theta x
name: ou_exit_probability
dim: 1
radius: 1.0
theta: 1.0
eps: 0.03
horizon: 1.0
x0: 0.0
