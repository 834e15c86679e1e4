variables: [x, y, z]
sigma: 1
stop: {where: "norm(x, y, z) <= 1", cost: 1}
x0: [2, 0, 0]
