variables: [x]
drift: -x
eps: 0.05
stop:
  - {where: x <= 0, cost: 0}
  - {where: x >= 1, cost: 1}
x0: 0.1
