variables: [x, y]
sigma: 1
running_cost: 1
stop: abs(x) >= 1
x0: ["uniform(-0.8, 0.8)", "normal(0, 0.5)"]
