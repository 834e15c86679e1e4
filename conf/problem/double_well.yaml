# Time to reach x >= 1 in the potential barrier (x^2 - 1)^2
name: double_well
barrier: 1.0
eps: 0.25
x0: -1.0
