variables: [x, y]
potential: (x^2 - 1)^2 + (y - x^2)^2
eps: 0.4                # dX = −∇U dt + √(2 eps) dW; or give drift and sigma
running_cost: 1         # the cost of a path is its time
stop: [x >= 1, y >= 2.5]
x0: [-1, 1]
