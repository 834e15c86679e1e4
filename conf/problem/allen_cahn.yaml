# The Allen-Cahn equation, with the driver V - V^3
name: allen_cahn
dim: 100
eps: 1.0
horizon: 0.3
x0: 0.0
