variables: [x, y]
potential: x^2/2 + y^2
eps: 0.04
stop:
  - {where: x <= 0, cost: 0}
  - {where: x >= 1, cost: 1}
x0: [0.1, 0]
