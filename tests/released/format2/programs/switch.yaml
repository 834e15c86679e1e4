variables: [u, v]
parameters: {a: 4, noise: 0.18}
drift: [a/(1 + v^2) - u, a/(1 + u^2) - v]
sigma: noise
reflect: [u <= 0, v <= 0]
running_cost: 1
stop: v - u >= 3
x0: [3.73, 0.27]
