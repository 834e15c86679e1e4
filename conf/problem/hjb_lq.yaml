# Brownian motion that pays log((1 + |x|^2) / 2) at the horizon
name: hjb_lq
dim: 100
eps: 1.0
horizon: 1.0
x0: 0.0
