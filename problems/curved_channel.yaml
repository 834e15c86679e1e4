# Two wells joined by a valley that bends along y = x²/2. The start is near the left well.
# A cost of 1 on the right and 0 on the left makes E[S] the chance of ending on the right.
variables: [x, y]
potential: "(x**2 - 1)**2 + 2*(y - x**2/2)**2"
eps: 0.2
running_cost: 0
stop:
  - {where: "x <= -1", cost: 0}
  - {where: "x >= 1", cost: 1}
x0: [-0.6, 0.2]
