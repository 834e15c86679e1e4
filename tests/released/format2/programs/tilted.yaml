variables: [x, y]
parameters: {tilt: 0.2}
potential: (x^2 - 1)^2 + tilt*x + y^2
eps: 0.3
stop:
  - {where: x <= -1, cost: 0}
  - {where: x >= 1, cost: 1}
x0: [-0.5, 0]
