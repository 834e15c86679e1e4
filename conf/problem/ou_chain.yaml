# Exit time from a ball, with the drift -tridiag(-1, 2, -1) x
name: ou_chain
dim: 100
radius: 10.0
eps: 0.05
x0: 0.0
