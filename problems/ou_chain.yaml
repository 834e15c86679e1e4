# The built-in ou_chain as formulas: how long n beads, joined by springs, stay inside a ball.
parameters: {n: 100, radius: 10}
variables:
  # The chain is tied to a wall at each end: x[0] = x[n + 1] = 0.
  x: {size: n, ends: 0}
drift: "x[i-1] - 2*x[i] + x[i+1]"
eps: 0.05
running_cost: 1
stop:
  - {where: "norm(x) >= radius", cost: 0}
x0: 0
