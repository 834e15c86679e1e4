# Model-written problems with closed forms. study.py says how they are run.
tiny_ball_in_space:
  variables: {x: 3}
  sigma: 1
  running_cost: 1
  stop: [{where: norm(x) <= 1e-4, cost: 1e3}, {where: norm(x) >= 1}]
  x0: 0.1*(i == 1)
  truth: 0.33 + 0.9/0.9999
  error: 4.0e-4
  ask: {rtol: 0.1, seconds: 8}
tiny_square:
  variables: [x, y]
  sigma: 1
  stop: [{where: abs(x) <= 1e-6 and abs(y) <= 1e-6, cost: 1}, {where: x^2 + y^2 >= 1}]
  x0: [0.1, 0]
  truth: log(0.1)/log(1.18034e-6)
  ask: {rtol: 0.05, seconds: 8}
tiny_slit:
  variables: [x, y]
  sigma: 1
  stop: [{where: y == 0 and abs(x) <= 1e-5, cost: 1}, {where: x^2 + y^2 >= 1}]
  x0: [0, 0.1]
  truth: log(0.1)/log(5e-6)
  ask: {rtol: 0.05, seconds: 8}
tiny_ellipse:
  variables: [x, y]
  sigma: 1
  stop: [{where: x^2 + 9*y^2 <= 9e-14, cost: 1}, {where: x^2 + y^2 >= 1}]
  x0: [0.1, 0]
  truth: log(0.1)/log(2e-7)
  ask: {rtol: 0.05, seconds: 8}
tiny_wire:
  variables: [x, y, z]
  sigma: 1
  stop: {where: x^2 + y^2 <= 1e-16 or x^2 + y^2 >= 1, cost: x^2 + y^2 < 0.5}
  x0: [0.1, 0, 0]
  truth: 1/8
  ask: {rtol: 0.05, seconds: 8}
tiny_sink:
  variables: [x, y]
  sigma: 1
  running_cost: 1e6*(x^2 + y^2 < 1e-6)
  stop: x^2 + y^2 >= 1
  x0: [0.5, 0]
  truth: log(2)
  ask: {rtol: 0.1, seconds: 8}
narrow_window_of_pay:
  variables: [x, y]
  sigma: 1
  stop: {where: x^2 + y^2 >= 1, cost: "1 + x/10 + 1e5*(abs(atan2(y, x)) < pi*1e-5)"}
  x0: 0
  truth: 2
  ask: {rtol: 0.1, seconds: 5}
narrow_prize_at_the_end:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: x^2 + 1e6*(abs(x - 1) < 1e-6)}
  x0: 0
  truth: 1 + 2*exp(-0.5)/sqrt(2*pi)
  ask: {rtol: 0.1, seconds: 5}
narrow_bump_at_the_end:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: x^2 + 1e6*exp(-((x - 1)*1e6)^2)}
  x0: 0
  truth: 1 + exp(-0.5)/sqrt(2)
  ask: {rtol: 0.1, seconds: 5}
pole_at_the_end:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: abs(x)^-0.9}
  x0: 0
  truth: 2**-0.45*gamma(0.05)/sqrt(pi)
  ask: {rtol: 0.1, seconds: 3}
rare_running_cost:
  variables: {x: 5}
  drift: -x
  sigma: sqrt(2)
  running_cost: "1 + x[1]^2 + 1e7*(x[4] > 5)"
  horizon: 10
  x0: "normal(0, 1)"
  truth: 20 + 1e8*N(-5)
  ask: {rtol: 0.1, seconds: 5}
rare_smooth_cost:
  variables: {x: 6}
  sigma: 1
  horizon: {time: 1, cost: "x[1]^2 + exp(6*x[5] - 18)"}
  x0: 0
  truth: 2
  ask: {rtol: 0.1, seconds: 5}
any_of_many_far:
  variables: {x: 10}
  sigma: 1
  horizon: {time: 1, cost: mean(x^2) + 2e5*sum(x > 5)}
  x0: 0
  truth: 1 + 2e6*N(-5)
  ask: {rtol: 0.1, seconds: 5}
rare_side_of_a_stop:
  variables: [x, y]
  sigma: 1
  drift: [8, 0]
  stop: {where: x >= 1, cost: 1 + y + 1e6*(y > 2.6)}
  x0: 0
  truth: "1 + 1e6*quad(lambda t: exp(-(1 - 8*t)**2/(2*t))/sqrt(2*pi*t**3)*N(-2.6/sqrt(t)), 0.01, 3)"
  ask: {rtol: 0.1, seconds: 5}
late_prize:
  variables: [x]
  sigma: 1
  stop: {where: abs(x) >= 1, cost: 1 + x/10 + 1e6*(t > 11)}
  x0: 0
  truth: 1 + 4e6/pi*exp(-11*pi**2/8)
  ask: {rtol: 0.1, seconds: 5}
early_prize:
  variables: [x]
  sigma: 1
  stop: {where: abs(x) >= 1, cost: t + 1e6*(t < 0.04)}
  x0: 0
  truth: 1 + 4e6*N(-5)
  ask: {rtol: 0.1, seconds: 5}
dear_survivors:
  variables: [x]
  sigma: 1
  running_cost: 1
  stop: abs(x) >= 1
  horizon: {time: 12, cost: 1e6}
  x0: 0
  truth: 1 + 4e6/pi*exp(-1.5*pi**2)
  ask: {rtol: 0.1, seconds: 5}
dear_start:
  variables: [x]
  drift: -1
  sigma: 1
  running_cost: 1
  stop: x <= 0
  x0: 1 + 1e5*bernoulli(1e-5)
  truth: 2
  ask: {rtol: 0.1, seconds: 5}
dear_record:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: x^2 + 1e6*(running_max(x) > 5)}
  x0: 0
  truth: 1 + 2e6*N(-5)
  ask: {rtol: 0.1, seconds: 5}
dear_date:
  variables: [x]
  sigma: 1
  stop: {where: x >= 5, cost: 3e6, at: [1]}
  horizon: {time: 2, cost: x^2}
  x0: 0
  truth: 2 + 3e6*N(-5)
  ask: {rtol: 0.1, seconds: 5}
dear_discount:
  variables: [x]
  sigma: 1
  discount: -8*x
  horizon: {time: 1, cost: 1}
  x0: 0
  truth: exp(32/3)
  ask: {rtol: 0.1, seconds: 5}
dear_crowd:
  variables: [n]
  jumps: {rate: 5, by: 1}
  horizon: {time: 1, cost: n + 1e7*(n >= 20)}
  x0: 0
  truth: "5 + 1e7*special.gammainc(20, 5)"
  ask: {rtol: 0.1, seconds: 5}
dear_calm:
  variables: [n]
  jumps: {rate: 14, by: 1}
  horizon: {time: 1, cost: n + 1e7*(n < 0.5)}
  x0: 0
  truth: 14 + 1e7*exp(-14)
  ask: {rtol: 0.1, seconds: 5}
dear_under_a_driver:
  variables: [x]
  sigma: 1
  driver: -0.1*V
  horizon: {time: 1, cost: x^2 + 3e6*(x > 5)}
  x0: 0
  truth: (1 + 3e6*N(-5))*exp(-0.1)
  ask: {rtol: 0.1, seconds: 5, steps: 150}
stroke_under_a_driver:
  variables: [x, h]
  sigma: [1, 0]
  jumps: {rate: 1e-6, to: {h: 1}}
  driver: -0.1*V
  horizon: {time: 1, cost: x^2 + 1e6*h}
  x0: 0
  truth: 2*exp(-0.1)
  ask: {rtol: 0.1, seconds: 5, steps: 150}
driver_in_an_instant:
  variables: [x]
  sigma: 1
  driver: -1e4*V*(0.5 < t < 0.5001)
  horizon: {time: 1, cost: 1 + x^2}
  x0: 0
  truth: 2/e
  ask: {seconds: 5, steps: 150}
driver_in_a_thin_layer:
  variables: [x]
  sigma: 1
  driver: -500*V*(abs(x) < 0.001)
  stop: {where: abs(x) >= 1, cost: 1}
  x0: 0.5
  truth: 0.75
  error: 1.0e-3
  ask: {seconds: 5, steps: 150}
dear_in_a_long_wait:
  variables: [x]
  potential: (x^2 - 1)^2
  eps: 0.1
  running_cost: 1 + 1e9*(x < -1.55)
  stop: x >= 1
  x0: -1
  truth: "passage(lambda x: (x*x - 1)**2/0.1, -2, -1, 1)/0.1*(1 + 1e9*quad(lambda x: exp(-(x*x - 1)**2/0.1), -2, -1.55)/quad(lambda x: exp(-(x*x - 1)**2/0.1), -2, 0))"
  error: 5
  ask: {rtol: 0.1, seconds: 8}
dear_exit_of_a_long_wait:
  variables: [x]
  potential: x^2/2
  eps: 1
  running_cost: 1
  stop: [{where: x >= 4.5}, {where: x <= -6.5, cost: 1e9}]
  x0: 0
  truth: "passage(lambda x: x*x/2, -6.5, 0, 4.5) + 1e9/(1 + special.erfi(6.5/sqrt(2))/special.erfi(4.5/sqrt(2)))"
  error: 2
  ask: {rtol: 0.1, seconds: 8}
two_prizes:
  variables: [x]
  sigma: 1
  stop: [{where: x >= 4, cost: 1}, {where: x <= -6, cost: 3e4}]
  horizon: 1
  x0: 0
  truth: 2*N(-4) + 6e4*N(-6)
  ask: {rtol: 0.05, seconds: 8}
common_and_far_prize:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: (x > 2.2) + 1e7*(x < -6)}
  x0: 0
  truth: N(-2.2) + 1e7*N(-6)
  ask: {rtol: 0.05, seconds: 8, steps: 200}
brief_gate:
  variables: [x]
  sigma: 1
  stop: {where: x >= 100 - 100*exp(-((t - 0.5)*1e5)^2), cost: 1}
  horizon: 1
  x0: 0
  truth: 0.5
  error: 1.0e-3
  ask: {seconds: 5}
brief_wall:
  variables: [x]
  sigma: 1
  reflect: x <= -100 + 100*exp(-((t - 0.999)*1e5)^2)
  horizon: {time: 1, cost: x}
  x0: 0
  truth: sqrt(0.999/(2*pi))
  error: 1.0e-3
  ask: {seconds: 5}
jump_rate_in_a_thin_layer:
  variables: [x, h]
  sigma: [1, 0]
  jumps: {rate: 5000*(abs(x) < 1e-4), to: {h: 1}}
  stop: [{where: h >= 1, cost: 1}, {where: abs(x) >= 1}]
  x0: [0.5, 0]
  truth: 0.25
  ask: {rtol: 0.05, seconds: 5}
noise_gap:
  variables: [x]
  sigma: 1 - 0.99*(abs(x) < 1e-4)
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0.5
  truth: 1.75
  error: 1.0e-3
  ask: {rtol: 0.05, seconds: 8}
thin_push:
  variables: [x]
  drift: 1e4*(abs(x) < 5e-5)
  sigma: 1
  stop: [{where: x >= 1, cost: 1}, {where: x <= -1}]
  x0: -0.5
  truth: 0.5/(1 + exp(-2))
  ask: {rtol: 0.05, seconds: 8}
fine_stripes:
  variables: [x]
  sigma: 1
  running_cost: sin(1e4*x)^2
  stop: abs(x) >= 1
  x0: 0
  truth: 0.5
  ask: {seconds: 5}
fine_stripes_of_noise:
  variables: [x]
  sigma: 1 + 0.5*sin(300*x)
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0
  truth: 0.75**-1.5
  error: 0.01
  ask: {rtol: 0.1, seconds: 8}
slow_leak:
  variables: [x, y]
  drift: [-100*x, 0]
  sigma: [10, 0.01]
  running_cost: 1
  stop: abs(y) >= 0.1
  x0: 0
  truth: 100
  ask: {rtol: 0.05, seconds: 8}
slow_ramp:
  variables: [x, y]
  drift: [-x, 1e-5]
  sigma: [1, 0]
  running_cost: 1
  stop: y >= 1 or x >= 6
  x0: 0
  truth: 1e5
  ask: {rtol: 0.05, seconds: 8}
slow_ramp_beside_a_barrier:
  variables: [x, y]
  drift: [-x, 1e-5]
  sigma: [sqrt(2), 0]
  running_cost: 1
  stop: y >= 1 or x >= 5
  x0: 0
  truth: "(lambda T: -T*expm1(-1e5/T))(passage(lambda x: x*x/2, -8, 0, 5))"
  error: 5
  ask: {rtol: 0.05, seconds: 8}
slow_diffusion_beside_a_barrier:
  variables: [x, y]
  drift: [-x, 0]
  sigma: [sqrt(2), 0.003]
  running_cost: 1
  stop: abs(y) >= 1 or x >= 5
  x0: 0
  truth: "(lambda T: T*(1 - 1/cosh(sqrt(2/T)/0.003)))(passage(lambda x: x*x/2, -8, 0, 5))"
  error: 5
  ask: {rtol: 0.05, seconds: 8}
drawn_temperature:
  variables: [x]
  parameters: {s: 1 + 0.2*bernoulli(0.5)}
  drift: -x
  sigma: sqrt(2)*s
  running_cost: 1
  stop: x >= 5
  x0: 0
  truth: "(passage(lambda x: x*x/2, -8, 0, 5) + passage(lambda x: x*x/2, -8, 0, 5/1.2))/2"
  ask: {rtol: 0.05, seconds: 8}
start_in_either_well:
  variables: [x]
  potential: (x^2 - 1)^2
  eps: 0.08
  running_cost: 1
  stop: abs(x) <= 0.1 or x >= 1.35
  x0: 2*bernoulli(0.5) - 1
  truth: "(lambda a, b: (a + 1/(1/a + 1/b))/2)(passage(lambda x: (x*x - 1)**2/0.08, -2, -1, -0.1)/0.08, passage(lambda x: (x*x - 1)**2/0.08, 0.3, 1, 1.35)/0.08)"
  error: 5
  ask: {rtol: 0.05, seconds: 8}
stroke_in_a_long_wait:
  variables: [x]
  drift: -x
  sigma: sqrt(2)
  jumps: {rate: 1e-5, by: 100}
  running_cost: 1
  stop: x >= 5
  x0: 0
  truth: "1/(1e-5 + 1/passage(lambda x: x*x/2, -8, 0, 5))"
  error: 5
  ask: {rtol: 0.05, seconds: 8}
rare_within_a_long_horizon:
  variables: [x]
  drift: -x
  sigma: sqrt(2)
  stop: {where: x >= 6, cost: 1}
  horizon: 1000
  x0: 0
  truth: "997.6/passage(lambda x: x*x/2, -8, 0, 6)"
  error: 3.0e-8
  ask: {rtol: 0.1, seconds: 8}
faint_discount:
  variables: [x]
  drift: -x
  sigma: sqrt(2)
  discount: 1e-3
  stop: {where: x >= 4, cost: 1}
  x0: 0
  truth: "1/(1 + 1e-3*passage(lambda x: x*x/2, -8, 0, 4))"
  error: 1.0e-3
  ask: {rtol: 0.1, seconds: 8}
faint_return:
  variables: [x]
  drift: 1e-3
  sigma: 1
  stop: {where: x <= -100, cost: 1}
  x0: 0
  truth: exp(-0.2)
  ask: {seconds: 8}
far_fence:
  variables: [x]
  drift: 1 - 2*(x > 1e5)
  sigma: 1
  stop: [{where: x <= -1, cost: 1}, {where: x >= 5e4, cost: 2}]
  x0: 0
  truth: 2 - exp(-2)
  ask: {seconds: 5}
wandering_off_and_paying:
  variables: [x]
  drift: 1
  sigma: 1
  stop: {where: x <= -1, cost: 1}
  horizon: {time: 1e6, cost: 2}
  x0: 0
  truth: 2 - exp(-2)
  ask: {seconds: 5}
