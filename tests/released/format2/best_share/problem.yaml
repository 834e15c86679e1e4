variables: {s: 3}
drift: 0.2*t*s
sigma: 0.3*s
horizon: {time: 1, cost: max(s)}
x0: 1
