# Probability of reaching the outer sphere before the inner one
name: shell_committor
dim: 10
inner: 1.0
outer: 2.0
eps: 0.5
x0: null  # (1.1, 0, ..., 0)
