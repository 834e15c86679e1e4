variables: [x, t]
parameters: {uniform: -0.5, normal: 1}
drift: [0, uniform]
sigma: [normal, 0.3]
running_cost: 1
stop:
  - {where: "tanh(3*(x - 1)) >= 0", cost: t}
  - {where: "x <= -1 and t <= 10", cost: t}
x0: [0.2, -2*uniform]
