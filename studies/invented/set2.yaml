# Model-written problems with closed forms. study.py says how they are run.
cir_laplace:
  variables: [v]
  drift: 0.05 - v
  sigma: sqrt(v)
  horizon: {time: 1, cost: exp(-20*v)}
  x0: 0.05
  truth: (1 - 10*expm1(-1))**-0.1*exp(-exp(-1)/(1 - 10*expm1(-1)))
  ask: {rtol: 0.01}
feller_dies:
  variables: [x]
  sigma: sqrt(x)
  stop: {where: x <= 0, cost: 1}
  horizon: 1
  x0: 1
  truth: exp(-2)
cube_root_noise:
  variables: [x]
  sigma: abs(x)^(1/3)
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0.2
  truth: 4.5*(1 - 0.2**(4/3))
jacobi:
  variables: [p]
  drift: 0.1*(0.3 - p)
  sigma: sqrt(p*(1 - p))
  horizon: {time: 1, cost: p}
  x0: 0.9
  truth: 0.3 + 0.6*exp(-0.1)
  ask: {rtol: 0.01}
two_steps_up:
  variables: [x]
  potential: (x > 0)*(x < 0.001)*6
  eps: 1
  stop: [{where: x >= 1, cost: 1}, {where: x <= -1}]
  x0: -0.2
  truth: 0.8/(1.999 + 0.001*exp(6))
round_well:
  variables: [x, y]
  potential: -2*(x^2 + y^2 < 0.25)
  eps: 1
  running_cost: 1
  stop: x^2 + y^2 >= 1
  x0: 0
  truth: 0.25 + expm1(2)*log(2)/8
slow_core:
  variables: {x: 3}
  diffusivity: 1 - 0.9*(norm(x) < 0.5)
  running_cost: 1
  stop: norm(x) >= 1
  x0: 0
  truth: 0.25/0.6 + 0.125
  ask: {steps: 100}
far_step:
  variables: [x]
  potential: 3*(x > 1000.5)
  eps: 1
  stop: [{where: x >= 1001, cost: 1}, {where: x <= 1000}]
  x0: 1000.4
  truth: 0.8/(1 + exp(3))
steps_in_a_wave:
  variables: [x]
  potential: 1.5*(sin(4*pi*x) > 0)
  eps: 1
  running_cost: 1
  reflect: x <= 0.1
  stop: x >= 1.1
  x0: 0.2
  truth: "passage(lambda x: 1.5*(np.sin(4*pi*x) > 0), 0.1, 0.2, 1.1)"
sawtooth:
  variables: [x]
  potential: 8*abs(x)
  eps: 0.5
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0
  truth: (expm1(16) - 16)/128
  ask: {rtol: 0.05}
log_potential:
  variables: [x]
  potential: 6*log(1 + x^2)
  eps: 1
  running_cost: 1
  stop: abs(x) >= 5
  x0: 0
  truth: "passage(lambda x: 6*np.log1p(x*x), 0, 0, 5)"
  ask: {rtol: 0.05}
cost_in_the_wings:
  variables: [x]
  potential: x^2/2
  eps: 1
  running_cost: abs(x) > 3.5
  stop: abs(x) >= 4.5
  x0: 0
  truth: "quad(lambda y: exp(y*y/2)*sqrt(2*pi)*(N(y) - N(3.5)), 3.5, 4.5)"
  ask: {rtol: 0.05}
rotating_trap:
  variables: [x, y]
  drift: [-x - 5*y, 5*x - y]
  eps: 0.04
  running_cost: 1
  stop: x^2 + y^2 >= 1
  x0: 0
  truth: "quad(lambda r: expm1(r*r/0.08)/r, 0, 1)"
  ask: {rtol: 0.05, seconds: 30}
unequal_switches:
  variables: {x: 5}
  potential: sum((0.8 + 0.2*i)*(x^2 - 1)^2)
  eps: 0.09
  running_cost: 1
  stop: x[3] >= 1
  x0: -1
  truth: "passage(lambda x: 1.4*(x*x - 1)**2/0.09, -2, -1, 1)/0.09"
  ask: {rtol: 0.05, seconds: 30}
two_of_six:
  variables: {x: 6}
  potential: sum((x^2 - 1)^2)
  eps: 0.1
  running_cost: 1
  stop: sum(1/(1 + exp(-20*(x - 0.3)))) >= 1.9
  x0: -1
  truth: "passage(lambda x: (x*x - 1)**2/0.1, -2, -1, 1)/0.1*0.4"
  error: 300
  ask: {rtol: 0.1, seconds: 30}
center_of_a_cluster:
  variables: [{x: 4}, {y: 4}]
  potential: "sum((hypot(x[i] - x[j], y[i] - y[j])^2 - 1)^2, j = i+1..4)/4 + 2*(mean(x)^2 + mean(y)^2)"
  eps: 0.2
  running_cost: 1
  stop: mean(x)^2 + mean(y)^2 >= 1
  x0: {x: 0.6*cos(pi*i/2), y: 0.6*sin(pi*i/2)}
  truth: "quad(lambda r: expm1(r*r/0.1)/r, 0, 1)"
  ask: {rtol: 0.05, seconds: 30}
gumbel_kill:
  variables: [x]
  sigma: 1
  discount: 0.5*exp(2*x)
  stop: {where: x >= 1, cost: 1}
  reflect: x <= -6
  x0: 0
  truth: special.i0(1)/special.i0(e)
growing_weight:
  variables: [x]
  sigma: 1
  discount: -0.3
  stop: {where: abs(x) >= 1, cost: 1}
  x0: 0
  truth: 1/cos(sqrt(0.6))
  ask: {rtol: 0.003, steps: 200}
arcsine_penalty:
  variables: [x]
  sigma: 1
  discount: 4*(x > 0)
  horizon: {time: 1, cost: 1}
  x0: 0
  truth: special.i0e(2)
  ask: {rtol: 0.005}
deep_discount:
  variables: [x]
  sigma: 1
  discount: 200
  stop: {where: x >= 1, cost: 1}
  x0: 0
  truth: exp(-20)
  ask: {rtol: 0.05}
drawdown_time:
  variables: [x]
  drift: 1
  sigma: 1
  running_cost: 1
  stop: running_max(x) - x >= 1
  x0: 0
  truth: (exp(2) - 3)/2
  ask: {steps: 100}
peak_before_a_fall:
  variables: [x]
  sigma: 1
  stop: {where: running_max(x) - x >= 0.5, cost: running_max(x)^2}
  x0: 0
  truth: 0.5
ever_lowest:
  variables: [x]
  drift: 2
  sigma: 1
  stop: {where: x >= 5, cost: -running_min(x)}
  x0: 0
  truth: 0.25
lookback:
  variables: [s]
  sigma: 0.3*s
  horizon: {time: 1, cost: running_max(s)}
  x0: 1
  truth: "1 + quad(lambda m: exp(m)*(N(-m/0.3 - 0.15) + exp(-m)*N(0.15 - m/0.3)), 0, 5)"
  ask: {rtol: 0.002}
two_dates_close:
  variables: [x]
  sigma: 1
  stop: {where: x >= 0, cost: 1, at: [0.99, 1]}
  horizon: 1
  x0: 0
  truth: 0.75 - asin(sqrt(0.99))/(2*pi)
  ask: {rtol: 0.004}
dates_without_end:
  variables: [x]
  drift: -x
  sigma: 1
  running_cost: 1
  stop: {where: x >= 0, at: {every: 20}}
  x0: 0
  truth: 40
late_coupon:
  variables: [x]
  sigma: 1
  running_cost: 1e4*(3 < t < 3.0001)
  stop: abs(x) >= 1
  x0: 0
  truth: 4/pi*exp(-3*pi**2/8)
  ask: {rtol: 0.05}
growing_box:
  variables: [x]
  sigma: exp(t)
  running_cost: exp(2*t)
  stop: abs(x) >= 2
  x0: 1
  truth: 3
  ask: {rtol: 0.005, steps: 100}
fading_noise:
  variables: [x]
  sigma: exp(-t)
  stop: {where: x >= 1, cost: 1}
  horizon: 30
  x0: 0
  truth: 2*N(-sqrt(2))
drawn_drift:
  variables: [x]
  parameters: {v: "normal(0, 3)"}
  drift: v
  sigma: 1
  stop: [{where: x >= 1, cost: 1}, {where: x <= 0}]
  x0: 0.2
  truth: "quad(lambda v: exp(-v*v/18)*expm1(-0.4*v)/expm1(-2*v), -20, 21)/sqrt(18*pi)"
  ask: {steps: 100}
drawn_barrier:
  variables: [x]
  parameters: {B: exponential(1)}
  sigma: 1
  running_cost: 1
  stop: abs(x) >= B
  x0: 0
  truth: 2
  ask: {rtol: 0.03}
drawn_far_start:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: x > 6}
  x0: "normal(0, 1)"
  truth: N(-6/sqrt(2))
  ask: {rtol: 0.05}
drawn_stiffness:
  variables: [x]
  parameters: {k: "uniform(1, 100)"}
  drift: -k*x
  sigma: 1
  horizon: {time: 3, cost: x^2}
  x0: 0
  truth: "quad(lambda k: -expm1(-6*k)/(2*k), 1, 100)/99"
erlang_clock:
  variables: [n]
  jumps: {rate: 1, by: 1}
  stop: {where: n >= 12, cost: 1}
  horizon: 1
  x0: 0
  truth: "special.gammainc(12, 1)"
  ask: {rtol: 0.05}
stick_breaking:
  variables: [x]
  jumps: {rate: 1, to: "x*uniform(0, 1)"}
  running_cost: 1
  stop: x <= 1e-12
  x0: 1
  truth: 1 + 12*log(10)
  ask: {rtol: 0.005}
uniform_sums:
  variables: [x]
  jumps: {rate: 1, by: "uniform(0, 1)"}
  running_cost: 1
  stop: x > 1
  x0: 0
  truth: e
  ask: {rtol: 0.005, steps: 200}
weibull_life:
  variables: [n]
  jumps: {rate: 0.5/sqrt(t + 1e-8), by: 1}
  running_cost: 1
  stop: n >= 1
  x0: 0
  truth: 2.0002
fast_and_slow:
  variables: [a, b]
  jumps: [{rate: 300, to: {a: 1 - a}}, {rate: 0.2*a, by: {b: 1}}]
  running_cost: 1
  stop: b >= 1
  x0: 0
  truth: 10 + 1/300
coalescent:
  variables: [n]
  jumps: {rate: n*(n - 1)/2, by: -1}
  running_cost: n
  stop: n <= 1
  x0: 300
  truth: "2*sum(1/k for k in range(1, 300))"
  ask: {rtol: 0.005}
telegraph:
  variables: [x, s]
  drift: [s, 0]
  jumps: {rate: 2, to: {s: -s}}
  horizon: {time: 1, cost: x^2}
  x0: [0, 1]
  truth: 0.5 + expm1(-4)/8
  ask: {rtol: 0.005, steps: 200}
merton_far_put:
  variables: [x]
  sigma: 0.1
  jumps: {rate: 0.01, by: "normal(-1, 0.2)"}
  horizon: {time: 1, cost: x < -1.8}
  x0: 0
  truth: "sum(exp(-0.01)*0.01**k/factorial(k)*N((k - 1.8)/sqrt(0.01 + 0.04*k)) for k in range(6))"
  ask: {rtol: 0.05}
resetting_search:
  variables: [x]
  sigma: 1
  jumps: {rate: 32, to: 0}
  running_cost: 1
  stop: x >= 1
  x0: 0
  truth: expm1(8)/32
  ask: {rtol: 0.05}
big_alpha:
  variables: [x]
  sigma: 1
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0
  truth: log(cosh(20))/200
  ask: {alpha: 200, rtol: 0.01}
tilted_count:
  variables: [n]
  jumps: {rate: 30, by: 1}
  horizon: {time: 1, cost: n}
  x0: 0
  truth: -10*expm1(-3)
  ask: {alpha: 3, rtol: 0.01}
logistic_driver:
  variables: [x]
  sigma: 1
  driver: 3*V*(1 - V)
  horizon: {time: 2, cost: 0.01}
  x0: 0
  truth: 1/(1 + 99*exp(-6))
  ask: {rtol: 0.01, steps: null}
driver_with_jumps:
  variables: [x]
  sigma: 1
  jumps: {rate: 2, by: 0.5}
  driver: -0.5*V + Z
  horizon: {time: 1, cost: x}
  x0: 0
  truth: 2*exp(-0.5)
  ask: {steps: null}
wedge_of_walls:
  variables: [x, y]
  sigma: 1
  running_cost: 1
  reflect: [y <= 0, y >= 0.05*x]
  stop: x^2 + y^2 >= 1
  x0: [0.3, 0.005]
  truth: (0.91 - 0.000025)/2
outside_a_pillar:
  variables: [x, y]
  sigma: 1
  running_cost: 1
  reflect: x^2 + y^2 <= 0.64
  stop: x^2 + y^2 >= 1
  x0: [0.8, 0]
  truth: 0.18 + 0.64*log(0.8)
  ask: {rtol: 0.01}
angle_on_a_torus:
  variables: [a, b]
  sigma: 1
  wrap: {a: [0, 2*pi], b: [0, 2*pi]}
  running_cost: 1
  stop: cos(a - b) <= -0.5
  x0: 0
  truth: (2*pi/3)**2/2
  ask: {steps: 100}
tiny_units:
  variables: [x]
  sigma: 1e-15
  drift: -1e-12*sign(x)
  running_cost: 1e20
  stop: abs(x) >= 1e-18
  x0: 0
  truth: 1e14*(exp(2) - 3)/2
