# The chance that 15 founders grow to 60 animals before they die out. Below the Allee threshold
# the population shrinks on average. Births and deaths give a noise that vanishes with it.
variables: [animals]
parameters: {rate: 0.2, threshold: 20, capacity: 100, turnover: 1}
drift: rate*animals*(animals/threshold - 1)*(1 - animals/capacity)
sigma: sqrt(turnover*animals)
stop:
  - {where: animals >= 60, cost: 1}
  - {where: animals <= 0, cost: 0}
x0: 15
