# How long a spiralling process stays in an ellipse: a running cost of 1 makes S the exit time.
# The rotation has no potential, and each row of sigma is the noise of one variable.
variables: [x, y]
parameters: {omega: 2.0}
drift: ["-x + omega*y", "-y - omega*x"]
sigma: [[0.8, 0.3], [0.0, 0.5]]
running_cost: 1
stop:
  - {where: "x**2 + 2*y**2 >= 1", cost: 0}
x0: [0.1, 0.2]
