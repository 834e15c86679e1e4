variables: [phi, x]
wrap: {phi: [-pi, pi]}
drift: [1, 0]
sigma: 1
running_cost: 1 + cos(phi)
stop: abs(x) >= 1
features: [x^2, x*sin(phi)]
x0: [0, 0]
