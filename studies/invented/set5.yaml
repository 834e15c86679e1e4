# Model-written problems with closed forms. study.py says how they are run.
geometric_asian:
  variables: [x, a]
  drift: [0.03, x]
  sigma: [0.3, 0]
  horizon: {time: 1, cost: "max(exp(a) - 1, 0)"}
  x0: 0
  truth: exp(0.03)*N(0.045/sqrt(0.03)) - N(0.015/sqrt(0.03))
  ask: {rtol: 0.004, steps: null}
long_bond:
  variables: [r]
  drift: 0.1*(0.05 - r)
  sigma: 0.03
  discount: r
  horizon: {time: 30, cost: 1}
  x0: 0.02
  truth: "(lambda B: exp(0.005*(B - 30) - 0.00225*B*B - 0.02*B))(10 - 10*exp(-3))"
  ask: {rtol: 0.003}
cev_default:
  variables: [s]
  sigma: 0.5*s^0.25
  stop: {where: s <= 0, cost: 1}
  horizon: 2
  x0: 1
  truth: special.gammaincc(2/3, 1/0.5625)
  ask: {rtol: 0.01}
leaky_neuron:
  variables: [v]
  drift: 0.8 - v
  sigma: 0.08
  running_cost: 1
  stop: v >= 1
  x0: 0
  truth: "passage(lambda x: (x - 0.8)**2/0.0064, -0.5, 0, 1)/0.0032"
  ask: {rtol: 0.01}
quadratic_neuron:
  variables: [v]
  drift: v^2 - 0.5
  sigma: 1
  running_cost: 1
  stop: v >= 1e4
  x0: -8
  truth: "2*passage(lambda x: x - 2*x**3/3, -9, -8, 8) + 0.1248"
  error: 1.0e-3
  ask: {rtol: 0.005}
ringing_oscillator:
  variables: [q, p]
  drift: [p, -400*q - 0.05*p]
  sigma: [0, 1]
  horizon: {time: 20, cost: 400*q^2 + p^2}
  x0: 0
  truth: 20*(1 - exp(-1))
  error: 0.02
  ask: {rtol: 0.01}
run_and_tumble:
  variables: [x, v]
  drift: [v, 0]
  jumps: {rate: 3, to: {v: -v}}
  running_cost: 1
  stop: abs(x) >= 1
  x0: [0, 1]
  truth: 4
  ask: {rtol: 0.003}
swimmer:
  variables: [x, y, a]
  drift: [cos(a), sin(a), 0]
  sigma: [0, 0, sqrt(2)]
  wrap: {a: [-pi, pi]}
  horizon: {time: 5, cost: x^2 + y^2}
  x0: 0
  truth: 8 + 2*exp(-5)
  ask: {rtol: 0.004, steps: null}
household:
  variables: [S, I]
  jumps: [{rate: S*I, by: {S: -1, I: 1}}, {rate: I, by: {I: -1}}]
  stop: {where: I == 0, cost: S == 0}
  x0: [2, 1]
  truth: 0.5
  ask: {rtol: 0.003}
endemic:
  variables: [I]
  jumps: [{rate: 2*I*(80 - I)/80, by: 1}, {rate: I, by: -1}]
  running_cost: 1
  stop: I == 0
  x0: 1
  truth: sum(prod((80 - j)/40 for j in range(1, k))/k for k in range(1, 81))
new_mutant:
  variables: [x]
  sigma: sqrt(x*(1 - x))
  running_cost: x*(1 - x)
  stop: x <= 0 or x >= 1
  x0: 0.0005
  truth: 0.0005*0.9995
  ask: {rtol: 0.05}
dividends:
  variables: [x]
  drift: 1 - 3*(x > 2)
  sigma: sqrt(2)
  running_cost: 3*(x > 2)
  discount: 0.1
  stop: x <= 0
  x0: 2
  truth: "(lambda r, s, u: 30/(1 - (r*exp(2*r) - s*exp(2*s))/(exp(2*r) - exp(2*s))/u))(sqrt(0.35) - 0.5, -sqrt(0.35) - 0.5, 1 - sqrt(1.1))"
  ask: {rtol: 0.01}
perpetual_put:
  variables: [s]
  drift: 0.02*s
  sigma: 0.25*s
  discount: 0.02
  stop: {where: s <= 39, cost: 100 - s}
  x0: 100
  truth: 61*0.39**0.64
  ask: {rtol: 0.004, steps: null}
parisian:
  variables: [x, a]
  drift: [0, x > 0]
  sigma: [1, 0]
  stop: {where: a >= 0.99, cost: 1}
  horizon: 1
  x0: 0
  truth: 1 - 2/pi*asin(sqrt(0.99))
last_zero:
  variables: [x]
  sigma: 1
  stop: x == 0 and t >= 0.01
  horizon: {time: 1, cost: 1}
  x0: 0
  truth: 2/pi*asin(0.1)
trading_range:
  variables: [x]
  sigma: 1
  running_cost: 1
  stop: running_max(x) - running_min(x) >= 1
  x0: 0
  truth: 0.5
  ask: {rtol: 0.004}
variance_swap:
  variables: [v]
  drift: 0.5*(0.04 - v)
  sigma: sqrt(v)
  running_cost: v
  horizon: 2
  x0: 0.09
  truth: 0.08 + 0.1*(1 - exp(-1))
  ask: {rtol: 0.01}
sabr:
  variables: [f, a]
  sigma: [a, 0.6*a]
  correlation: -0.7
  horizon: {time: 2, cost: f^2}
  x0: [0, 1]
  truth: (exp(0.72) - 1)/0.36
  ask: {steps: null}
first_of_two_firms:
  variables: [x, y]
  sigma: 1
  correlation: -0.95
  running_cost: 1
  stop: min(x, y) <= 0
  x0: [1, 0.2]
  truth: 0.2/0.95
  ask: {rtol: 0.01}
tumbling_rod:
  variables: [a]
  drift: 1/tan(a)
  sigma: sqrt(2)
  running_cost: 1
  stop: a >= 3.1
  x0: 0.01
  truth: 2*log(cos(0.005)/cos(1.55))
  ask: {rtol: 0.01}
funnel:
  variables: [x, y, z]
  sigma: 1
  reflect: norm(y, z) >= 0.1*x
  running_cost: 1
  stop: norm(x, y, z) >= 1
  x0: [0.05, 0, 0]
  truth: 0.9975/3
  ask: {rtol: 0.01}
membrane:
  variables: {x: 12}
  sigma: 1
  reflect: norm(x) <= 0.97
  running_cost: 1
  stop: norm(x) >= 1
  x0: 0.97*(i == 1)
  truth: "quad(lambda s: (s - 0.97**12/s**11)/6, 0.97, 1)"
  ask: {rtol: 0.01}
rouse:
  variables: {x: 40}
  potential: "sum((x[i+1] - x[i])^2, i = 1..39)/2"
  eps: 1
  horizon: {time: 50, cost: "(x[40] - x[1])^2"}
  x0: 0
  truth: sum(0.2*cos(k*pi/80)**2*(1 - exp(-400*sin(k*pi/80)**2))/(4*sin(k*pi/80)**2) for k in range(1, 40, 2))
  ask: {rtol: 0.01, steps: null}
logistic_stock:
  variables: [n]
  drift: n*(1 - n)
  sigma: 0.6*n
  horizon: {time: 6, cost: 1/n}
  x0: 1e-3
  truth: 1/0.64 + (1000 - 1/0.64)*exp(-3.84)
tumour:
  variables: [n]
  drift: 0.1*n*log(1e9/n) + 0.02*n
  sigma: 0.2*n
  running_cost: 1
  stop: n >= 2e9
  x0: 1
  truth: "passage(lambda x: 2.5*x*x, -10, -8, log(2))/0.02 + 10*log(log(1e9)/8) - 0.013"
  error: 0.01
  ask: {rtol: 0.005}
sinh_of_a_walk:
  variables: [x]
  sigma: sqrt(1 + x^2)
  calculus: stratonovich
  running_cost: 1
  stop: abs(x) >= 1e6
  x0: 0
  truth: asinh(1e6)**2
  ask: {rtol: 0.01}
benes:
  variables: {x: 6}
  drift: tanh(x)
  sigma: 1
  horizon: {time: 3, cost: mean(x^2)}
  x0: 0
  truth: 12
  ask: {rtol: 0.002, steps: null}
rainfall:
  variables: [x]
  jumps: {rate: 20, by: "gamma(0.005, 10)"}
  horizon: {time: 1, cost: x^2}
  x0: 0
  truth: 1 + 2000*0.005*1.005
  ask: {rtol: 0.05}
pareto_claim:
  variables: [x]
  jumps: {rate: 5, to: "uniform(0, 1)^(-1/1.5)"}
  stop: {where: x >= 1e5, cost: 1}
  horizon: 1
  x0: 0
  truth: -expm1(-5*1e5**-1.5)
  ask: {rtol: 0.05}
call_centre:
  variables: [n]
  jumps: [{rate: 50*(1 + sin(6*t)), by: 1}, {rate: n, by: -1}]
  horizon: {time: 3, cost: n >= 75}
  x0: 0
  truth: "special.gammainc(75, quad(lambda s: 50*(1 + sin(6*s))*exp(s - 3), 0, 3))"
  ask: {rtol: 0.05, steps: null}
polya:
  variables: [a, b]
  jumps: [{rate: a, by: {a: 1}}, {rate: b, by: {b: 1}}]
  stop: {where: a + b >= 500, cost: a == 1}
  x0: [1, 2]
  truth: 2/499
  ask: {rtol: 0.03}
annihilation:
  variables: [n]
  jumps: {rate: n*(n - 1), by: -2}
  running_cost: 1
  stop: n == 0
  x0: 2000
  truth: sum(1/n/(n - 1) for n in range(2, 2001, 2))
  ask: {rtol: 0.01}
proofreading:
  variables: [k, gone]
  jumps: [{rate: 1, by: {k: 1}}, {rate: 9, to: {gone: 1}}]
  stop: [{where: k >= 9, cost: 1}, {where: gone == 1}]
  x0: 0
  truth: 1.0e-9
  ask: {rtol: 0.05}
disk_array:
  variables: [n]
  jumps: [{rate: 1e-5*(8 - n), by: 1}, {rate: 0.1*n, by: -1}]
  running_cost: 1
  stop: n >= 3
  x0: 0
  truth: 1/8e-5 + (1 + 0.1/8e-5)/7e-5 + (1 + 0.2*(1 + 0.1/8e-5)/7e-5)/6e-5
  ask: {rtol: 0.05}
congestion_window:
  variables: [w]
  drift: 1
  jumps: {rate: 1, to: w/2}
  horizon: {time: 40, cost: w^2}
  x0: 1
  truth: 16/3
  ask: {rtol: 0.005, steps: null}
microtubule:
  variables: [x]
  drift: x
  jumps: {rate: 6, to: 1}
  running_cost: 1
  stop: x >= exp(2)
  x0: 1
  truth: expm1(12)/6
  ask: {rtol: 0.03}
cusum:
  variables: [x]
  drift: -1
  sigma: 1
  reflect: x <= 0
  running_cost: 1
  stop: x >= 9
  x0: 0
  truth: (exp(18) - 19)/2
shiryaev:
  variables: [r]
  drift: 1
  sigma: 1.5*r
  running_cost: 1
  stop: r >= 1e5
  x0: 0
  truth: 1.0e+5
  ask: {rtol: 0.03}
sequential_test:
  variables: [x]
  parameters: {v: 2*bernoulli(0.3) - 1}
  drift: v
  sigma: 1
  stop: {where: abs(x) >= 6, cost: v*x < 0}
  x0: 0
  truth: 1/(1 + exp(12))
  ask: {rtol: 0.05, steps: null}
posterior:
  variables: [p]
  sigma: p*(1 - p)
  running_cost: 1
  stop: p <= 1e-8 or p >= 1 - 1e-8
  x0: 0.5
  truth: 2*log(1e8)
  ask: {rtol: 0.005}
seasonal_premium:
  variables: [x]
  sigma: 1
  driver: sin(8*t)*Z
  horizon: {time: 2, cost: x}
  x0: 0.2
  truth: 0.2 + (1 - cos(16))/8
  ask: {rtol: 0.01, steps: null}
burgers:
  variables: [x]
  sigma: 1
  driver: (V - 1)*Z
  horizon: {time: 4, cost: 1/(1 + exp(-x - 2))}
  x0: 0.3
  truth: 1/(1 + exp(-0.3))
  ask: {rtol: 0.003, steps: null}
epstein_zin:
  variables: [x]
  sigma: 1
  driver: -Z^2/V/2
  horizon: {time: 1, cost: exp(x)}
  x0: 0.2
  truth: exp(0.2)
  ask: {rtol: 0.005, steps: null}
counterparty:
  variables: {x: 30}
  sigma: 1
  driver: -0.3*max(V, 0) - 0.1*min(V, 0)
  horizon: {time: 2, cost: mean(x^2)}
  x0: 0
  truth: 2*exp(-0.6)
  ask: {rtol: 0.003, steps: null}
regulator:
  variables: {x: 30}
  sigma: 1
  running_cost: sum(x^2)
  horizon: 2
  x0: 0
  truth: 7.5*log(cosh(4))
  ask: {alpha: 2, rtol: 0.002, steps: null}
chi_square_alarm:
  variables: {x: 10}
  sigma: 1
  horizon: {time: 1, cost: sum(x^2) >= 65}
  x0: 0
  truth: special.gammaincc(5, 32.5)
  ask: {rtol: 0.05, steps: null}
index_crash:
  variables: {x: 25}
  sigma: 0.2
  correlation: 0.4
  stop: {where: mean(x) <= -0.7, cost: 1}
  horizon: 1
  x0: 0
  truth: 2*N(-3.5/sqrt(0.424))
  ask: {rtol: 0.03, steps: null}
phase_slip:
  variables: [a]
  drift: -sin(a)
  eps: 0.12
  running_cost: 1
  stop: abs(a) >= 2*pi
  x0: 0
  truth: 2*pi**2*special.i0(1/0.12)**2/0.12
  ask: {rtol: 0.03}
forward_curve:
  variables: [x]
  parameters: {ts: [0, 0.5, 0.501, 0.502, 2], vs: [0.1, 0.1, 30, 0.1, 0.1]}
  sigma: sqrt(interp(t, ts, vs))
  stop: {where: x >= 1, cost: 1}
  horizon: 2
  x0: 0
  truth: 2*N(-1/sqrt(0.2299))
  ask: {rtol: 0.02}
knock_out_twice:
  variables: [x]
  sigma: 1
  stop: [{where: x <= -0.1}, {where: x <= 0.5, at: [1]}]
  horizon: {time: 1.001, cost: 1}
  x0: 0
  truth: N(-0.5) - N(-0.7)
  ask: {rtol: 0.01}
