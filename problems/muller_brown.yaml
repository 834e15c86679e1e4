# The committor in the Müller–Brown potential: the chance of reaching the disc around the lower
# right minimum before the disc around the deepest one. The start is on the deepest one's side
# of the main saddle. `python -m studies muller-brown` solves this by finite elements.
variables: [x, y]
parameters:
  radius: 0.1
  # The potential is a sum of four terms; entry k of each list belongs to term k.
  A: [-200, -100, -170, 15]
  a: [-1, -1, -6.5, 0.7]
  b: [0, 0, 11, 0.6]
  c: [-10, -10, -6.5, 0.7]
  X: [1, 0, -0.5, -1]
  Y: [0, 0.5, 1.5, 1]
potential: "sum(A[k] * exp(a[k]*(x - X[k])^2 + b[k]*(x - X[k])*(y - Y[k]) + c[k]*(y - Y[k])^2))"
eps: 20
running_cost: 0
stop:
  - {where: "norm(x + 0.558, y - 1.442) <= radius", cost: 0}
  - {where: "norm(x - 0.623, y - 0.028) <= radius", cost: 1}
x0: [-0.85, 0.8]
