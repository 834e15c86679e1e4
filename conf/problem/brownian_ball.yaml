# Exit time of Brownian motion from a ball
name: brownian_ball
dim: 100
radius: 10.0
eps: 0.05
x0: 0.0
