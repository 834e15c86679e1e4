# The chance that a firm defaults within five years (Black and Cox, 1976). Its assets follow a
# geometric Brownian motion, and creditors step in when they fall to the discounted debt.
variables: [assets]
parameters: {growth: 0.05, volatility: 0.25, debt: 70, discount: 0.03, maturity: 5}
drift: growth*assets
sigma: volatility*assets
stop: {where: "assets <= debt*exp(-discount*(maturity - t))", cost: 1}
horizon: maturity
x0: 100
