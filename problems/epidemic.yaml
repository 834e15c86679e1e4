# An infection that gives no immunity, among n people. How long until it dies out? The unit of time
# is the mean length of an illness. The master equation gives 1.281e8.
variables: [ill]
parameters: {n: 100, r0: 2}
jumps:
  - {rate: r0*ill*(n - ill)/n, by: 1}
  - {rate: ill, by: -1}
running_cost: 1
stop: ill == 0
x0: 50
