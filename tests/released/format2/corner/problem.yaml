variables: [x, y]
eps: 1
running_cost: 1
stop: x^2 + y^2 >= 1 and x >= cos(1)
reflect: x^2 + y^2 >= 1
x0: [0, 0]
