# Model-written problems with closed forms. study.py says how they are run.
kick_in_time:
  variables: [x]
  drift: 1e5*(0.3 < t < 0.30001)
  sigma: 1
  horizon: {time: 1, cost: x^2}
  x0: 0
  truth: 2
brief_killing:
  variables: [x]
  sigma: 1
  discount: 1e6*(0.2 < t < 0.200001)
  horizon: {time: 1, cost: x^2}
  x0: 0
  truth: exp(-1)
brief_and_local_cost:
  variables: [x]
  sigma: 1
  running_cost: 1e5*(0.5 < t < 0.50001)*(x > 0.5)
  horizon: 1
  x0: 0
  truth: N(-sqrt(0.5))
payments_from_a_table:
  variables: [x]
  parameters: {ts: [0, 0.4, 0.40001, 0.40002, 1], ys: [0, 0, 1.0e+5, 0, 0]}
  sigma: 1
  running_cost: "interp(t, ts, ys)*x^2"
  horizon: 1
  x0: 0
  truth: 0.40001
cost_with_a_pole_in_time:
  variables: [x]
  sigma: 1
  running_cost: (1 + x^2)/sqrt(abs(t - 0.5) + 1e-14)
  horizon: 1
  x0: 0
  truth: 3*sqrt(2)
square_wave:
  variables: [x]
  drift: 2*(sin(40*pi*t) > 0.9)
  sigma: 0.1
  horizon: {time: 1, cost: x}
  x0: 0
  truth: 2*acos(0.9)/pi
  ask: {rtol: 0.005}
sudden_wall:
  variables: [x]
  sigma: 1
  stop: {where: t >= 1 and x >= 0, cost: 1}
  horizon: 2
  x0: 0
  truth: 0.75
  ask: {rtol: 0.005}
fast_moving_gate:
  variables: [x]
  sigma: 1
  stop: {where: abs(x - 1000*(t - 1)) <= 0.01, cost: x^2}
  horizon: 2
  x0: 0
  truth: 1
  error: 1.0e-4
tiny_level:
  variables: [s]
  drift: -s
  sigma: s
  running_cost: 1
  stop: s <= 1e-20
  x0: 1
  truth: 20*log(10)/1.5
  ask: {rtol: 0.005}
huge_level:
  variables: [s]
  drift: s
  sigma: s
  running_cost: 1
  stop: s >= 1e40
  x0: 1
  truth: 80*log(10)
  ask: {rtol: 0.01}
large_counts:
  variables: [n]
  jumps: {rate: 1, by: 1}
  running_cost: 1
  stop: n > 1e11 + 4
  x0: 1e11
  truth: 5
doubling:
  variables: [x]
  jumps: {rate: 1, to: 2*x}
  running_cost: 1
  stop: x > 1024e-15
  x0: 1e-15
  truth: 11
dilution:
  variables: [x, y]
  jumps: {rate: 1, to: {x: x/10}}
  running_cost: 1
  stop: x < y
  x0: [1, 2.0e-14]
  truth: 14
tenths:
  variables: [x]
  jumps: {rate: 1, by: -0.1}
  running_cost: 1
  stop: x < 0
  x0: 0.7
  truth: 8
explosion:
  variables: [x]
  drift: x^2 + 1
  sigma: 0.001
  running_cost: 1
  stop: x >= 1e6
  x0: 0
  truth: pi/2
  error: 3.0e-6
  ask: {rtol: 0.002}
almost_no_noise:
  variables: [x]
  drift: -x
  sigma: 1e-6
  running_cost: 1
  stop: x <= 0.01
  x0: 1
  truth: log(100)
  ask: {rtol: 0.001}
off_a_ridge:
  variables: [x]
  drift: x
  sigma: 1e-8
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0
  truth: 8*log(10) + log(2) + np.euler_gamma/2
  ask: {rtol: 0.003}
clock_and_spring:
  variables: [q, p]
  drift: [p, -100*q]
  sigma: [0, 1]
  horizon: {time: 10, cost: p^2 + 100*q^2}
  x0: 0
  truth: 10
  ask: {steps: 100}
kubo:
  variables: [x, y]
  drift: [-3*y, 3*x]
  sigma: [[-y], [x]]
  calculus: stratonovich
  horizon: {time: 2, cost: x}
  x0: [1, 0]
  truth: cos(6)/e
shear:
  variables: [x, y]
  drift: [50*y, 0]
  sigma: 1
  horizon: {time: 1, cost: x^2}
  x0: 0
  truth: 1 + 2500/3
  ask: {rtol: 0.005, steps: 100}
perfect_correlation:
  variables: [x, y]
  sigma: 1
  correlation: -1
  running_cost: 1
  stop: x >= 1 or y >= 2
  x0: 0
  truth: 2
ranked_walkers:
  variables: {x: 3}
  sigma: 1
  running_cost: 1
  stop: "x[1] >= x[2] or x[2] >= x[3] or x[3] - x[1] >= 3"
  x0: i
  truth: 1/3
dyson:
  variables: {x: 4}
  drift: "sum(1/(x[i] - x[j]), j != i)"
  sigma: 1
  horizon: {time: 1, cost: sum(x^2)}
  x0: 0.1*i
  truth: 16.3
  ask: {rtol: 0.01}
kuramoto_mean:
  variables: {a: 8}
  drift: "5*mean(sin(a[j] - a[i]), j)"
  sigma: 1
  running_cost: 1
  stop: abs(mean(a)) >= 0.5
  x0: 0
  truth: 2
  ask: {steps: 100}
cube_corner:
  variables: {x: 30}
  sigma: 1
  stop: {where: max(abs(x)) >= 1, cost: "x[1] >= 0.999*max(abs(x))"}
  x0: 0
  truth: 1/60
  error: 6.0e-5
  ask: {rtol: 0.05}
high_dimensional_capture:
  variables: {x: 12}
  sigma: 1
  stop: [{where: norm(x) <= 0.4, cost: 1}, {where: norm(x) >= 2}]
  x0: i == 1
  truth: (1 - 2**-10)/(0.4**-10 - 2**-10)
  ask: {rtol: 0.05, steps: 300}
needle_in_a_plane:
  variables: [x, y]
  sigma: 1
  stop: [{where: "norm(x, y) <= 1e-9", cost: 1}, {where: "norm(x, y) >= 1"}]
  x0: [0.1, 0]
  truth: 1/9
  ask: {rtol: 0.05}
winding:
  variables: [x, y]
  sigma: 1
  stop: {where: x^2 + y^2 >= 1, cost: "cos(10*atan2(y, x))"}
  x0: [0.9, 0]
  truth: 0.9**10
  ask: {rtol: 0.005, steps: 200}
signed_costs:
  variables: [x]
  sigma: 1
  running_cost: -1
  stop: {where: abs(x) >= 1, cost: 1.05}
  x0: 0
  truth: 0.05
  ask: {steps: 200}
large_offset_cost:
  variables: [x]
  sigma: 1
  running_cost: 1
  stop: {where: abs(x) >= 1, cost: 1e6}
  x0: 0
  truth: 1e6 + log(cosh(2))/2
  ask: {alpha: 2, rtol: 1.0e-8, steps: 200}
tiny_alpha:
  variables: [x]
  sigma: 1
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0
  truth: 1
  ask: {alpha: 1.0e-12, rtol: 0.002, steps: 200}
free_energy_of_a_wait:
  variables: [x]
  drift: -4*sign(x)
  sigma: 1
  running_cost: 1
  stop: abs(x) >= 2
  x0: 0
  truth: 2*log(exp(8)*(cosh(2*sqrt(17)) - 4*sinh(2*sqrt(17))/sqrt(17)))
  ask: {alpha: 0.5}
lognormal_moment:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: exp(4*x)}
  x0: 0
  truth: exp(8)
  ask: {rtol: 0.05}
high_power:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: x^20}
  x0: 0
  truth: 654729075
  ask: {rtol: 0.05}
rare_loss_in_a_gain:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: 1 + 0.1*x - 1e7*(x < -5.5)}
  x0: 0
  truth: 1 - 1e7*N(-5.5)
rare_in_an_idle_direction:
  variables: {x: 8}
  sigma: 1
  horizon: {time: 1, cost: "x[1]^2 + 1e6*(x[7] > 5)"}
  x0: 0
  truth: 1 + 1e6*N(-5)
  ask: {rtol: 0.05}
rare_side_exit:
  variables: [x]
  drift: 8
  sigma: 1
  running_cost: 1
  stop: [{where: x >= 1}, {where: x <= -1, cost: 1e6}]
  x0: 0
  truth: tanh(8)/8 + 1e6/(1 + exp(16))
  ask: {rtol: 0.05}
two_rare_strokes:
  variables: [n]
  jumps: {rate: 1e-3, by: 1}
  horizon: {time: 1, cost: 1 + 2e6*(n >= 2)}
  x0: 0
  truth: "1 + 2e6*special.gammainc(2, 1e-3)"
  ask: {rtol: 0.05}
ruin_with_noise:
  variables: [u]
  drift: 2
  sigma: 1
  jumps: {rate: 1, by: -exponential(1)}
  stop: {where: u <= 0, cost: 1}
  x0: 3
  truth: "(lambda a, b: ((1 - a)*b*exp(-3*a) - (1 - b)*a*exp(-3*b))/(b - a))((5 - sqrt(17))/2, (5 + sqrt(17))/2)"
deficit_at_ruin:
  variables: [u]
  drift: 1.5
  jumps: {rate: 1, by: -exponential(1)}
  stop: {where: u < 0, cost: u^2}
  x0: 6
  truth: 4/3*exp(-2)
age_of_a_part:
  variables: [a]
  drift: 1
  jumps: {rate: 3*a^2, to: -1}
  running_cost: 1
  stop: a < 0
  x0: 0
  truth: gamma(4/3)
  ask: {rtol: 0.003}
moran:
  variables: [n]
  jumps: [{rate: 1.1*n*(100 - n), by: 1}, {rate: n*(100 - n), by: -1}]
  stop: [{where: n >= 100, cost: 1}, {where: n <= 0}]
  x0: 1
  truth: (1 - 1/1.1)/(1 - 1.1**-100)
bursts:
  variables: [m]
  jumps: [{rate: 2, by: poisson(5)}, {rate: m, by: -1}]
  horizon: {time: 3, cost: m}
  x0: 0
  truth: -10*expm1(-3)
  ask: {rtol: 0.005, steps: 100}
killed_by_noise_level:
  variables: [x]
  sigma: 1
  jumps: {rate: 2*x^2, to: 1000}
  stop: x >= 100
  horizon: {time: 1, cost: 1}
  x0: 0
  truth: cosh(2)**-0.5
  ask: {rtol: 0.005}
cubic_decay:
  variables: [x]
  sigma: 1
  driver: -V^3
  horizon: {time: 1, cost: 3}
  x0: 0
  truth: 3/sqrt(19)
  ask: {steps: null}
root_driver:
  variables: [x]
  sigma: 1
  driver: sqrt(abs(V))
  horizon: {time: 2, cost: 0.04}
  x0: 0
  truth: 1.44
  ask: {steps: null}
threshold_growth:
  variables: [x]
  sigma: 1
  driver: "1 + 4*max(V - 1, 0)"
  horizon: {time: 1, cost: 0.5}
  x0: 0
  truth: 1 + expm1(2)/4
  ask: {steps: 30}
worst_drift:
  variables: {x: 10}
  sigma: 1
  driver: sum(abs(Z))/10
  horizon: {time: 1, cost: 1 + sum(x)}
  x0: 0
  truth: 2
  ask: {steps: 5}
largest_slope:
  variables: {x: 10}
  sigma: 1
  driver: "max(max(Z) - 0.5, 0)"
  horizon: {time: 1, cost: "1 + x[4]"}
  x0: 0
  truth: 1.5
  ask: {steps: 5}
minimum_time_control:
  variables: [x]
  sigma: 1
  running_cost: 1
  driver: -2*abs(Z)
  stop: abs(x) >= 1
  x0: 0
  truth: 0.5 + expm1(-4)/8
  ask: {steps: 150}
