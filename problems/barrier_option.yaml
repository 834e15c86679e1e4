# A call that is cancelled, for a rebate of 3, if the share falls to the barrier. The closed form
# gives 6.7924.
variables: [s]
parameters: {r: 0.08, q: 0.04, vol: 0.25, barrier: 95}
drift: (r - q)*s
sigma: vol*s
discount: r
stop: {where: s <= barrier, cost: 3, name: knocked out}
horizon: {time: 0.5, cost: "max(s - 100, 0)"}
x0: 100
