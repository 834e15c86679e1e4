# The mean time, in seconds, to detect a signal. Evidence leaks away, cannot fall below zero, as a
# firing rate cannot, and starts from a level that differs from trial to trial.
variables: [evidence]
parameters: {signal: 1.5, leak: 2, threshold: 1}
drift: signal - leak*evidence
sigma: 0.7
running_cost: 1
reflect: evidence <= 0
stop: evidence >= threshold
x0: uniform(0, 0.4)
