# Exit time from a ball, with the drift -theta x
name: ou_ball
dim: 1
radius: 1.0
theta: 1.0
eps: 0.25
x0: 0.0
