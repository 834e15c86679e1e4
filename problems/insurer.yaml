# The chance that an insurer is ever ruined. Premiums come in steadily, investments add some noise,
# and claims of random size arrive about once a year: the Cramér–Lundberg model with diffusion.
variables: [reserve]
parameters: {premium: 1.2, claims: 1, size: 1, capital: 100}
drift: premium
sigma: 1
jumps: {rate: claims, by: -exponential(size)}
stop: {where: reserve <= 0, cost: 1, name: ruin}
x0: capital
