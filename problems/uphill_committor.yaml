# The chance of climbing to 1 before sliding back to 0. At about 2e-7, it is too small for
# plain Monte Carlo.
variables: [x]
drift: ["-x"]
eps: 0.03
running_cost: 0
stop:
  - {where: "x <= 0", cost: 0}
  - {where: "x >= 1", cost: 1}
x0: [0.1]
