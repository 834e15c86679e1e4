# Model-written problems with closed forms. study.py says how they are run.
bessel:
  variables: [x]
  drift: 0.75/x
  sigma: 1
  running_cost: 1
  stop: x >= 1
  x0: 0.1
  truth: 0.99/2.5
squared_bessel_dies:
  variables: [x]
  drift: 0.2
  sigma: sqrt(x)
  stop: [{where: x <= 0, cost: 1}, {where: x >= 1}]
  x0: 0.3
  truth: 1 - 0.3**0.6
selection:
  variables: [x]
  drift: 2*x*(1 - x)
  sigma: sqrt(x*(1 - x))
  stop: [{where: x >= 1, cost: 1}, {where: x <= 0}]
  x0: 0.1
  truth: expm1(-0.4)/expm1(-4)
  ask: {steps: 200}
levy_area:
  variables: [x, y, a]
  sigma: [[1, 0], [0, 1], [-y/2, x/2]]
  horizon: {time: 1, cost: cos(2*a)}
  x0: 0
  truth: 1/cosh(1)
  ask: {rtol: 0.003, steps: 200}
cameron_martin:
  variables: [x]
  sigma: 1
  running_cost: x^2
  horizon: 2
  x0: 0
  truth: log(cosh(2*sqrt(2)))/2
  ask: {alpha: 1, rtol: 0.005, steps: 200}
local_time:
  variables: [x]
  sigma: 1
  running_cost: 500*(abs(x) < 0.001)
  stop: abs(x) >= 1
  x0: 0.5
  truth: 0.5
thin_ring:
  variables: [x, y]
  sigma: 1
  running_cost: "0.5 < norm(x, y) < 0.501"
  stop: "norm(x, y) >= 1"
  x0: 0
  truth: "quad(lambda r: -2*r*log(r), 0.5, 0.501)"
inward_corner:
  variables: [x, y]
  sigma: 1
  stop: [{where: x >= 0 and y <= 0}, {where: x^2 + y^2 >= 1, cost: "sin(2/3*(pi + atan2(-y, -x)))"}]
  x0: [-0.1, 0.1]
  truth: 0.02**(1/3)
  ask: {steps: 200}
half_plane:
  variables: [x, y]
  sigma: 1
  stop: {where: y <= 0, cost: abs(x) < 1}
  x0: [0, 1]
  truth: 0.5
on_a_sphere:
  variables: [x, y, z]
  sigma: [[0, -z, y], [z, 0, -x], [-y, x, 0]]
  calculus: stratonovich
  horizon: {time: 1, cost: z}
  x0: [0, 0, 1]
  truth: exp(-1)
  ask: {rtol: 0.01, steps: 200}
bridge:
  variables: [x]
  drift: -x/(1 - t)
  sigma: 1
  horizon: {time: 0.999, cost: x^2}
  x0: 0
  truth: 0.999*0.001
flickering_noise:
  variables: [x]
  sigma: sqrt(2)*sin(200*t)
  horizon: {time: 1, cost: x^2}
  x0: 0
  truth: 1 - sin(400)/400
burst_of_noise:
  variables: [x]
  sigma: 0.1 + 30*(0.5 < t < 0.501)
  horizon: {time: 1, cost: x^2}
  x0: 0
  truth: 0.00999 + 30.1**2/1000
  ask: {steps: 100}
corrugated:
  variables: [x]
  potential: cos(50*x)
  eps: 1
  running_cost: 1
  stop: abs(x) >= 1
  x0: 0
  truth: "passage(lambda x: np.cos(50*x), 0, 0, 1)"
root_boundary:
  variables: [x]
  sigma: 1
  running_cost: 1
  stop: abs(x) >= 0.5*sqrt(t + 1)
  x0: 0
  truth: 1/3
  ask: {steps: 100}
receding_line:
  variables: [x]
  sigma: 1
  stop: {where: x >= 1 + 2*t, cost: 1}
  x0: 0
  truth: exp(-4)
perpetuity:
  variables: [x]
  drift: -4
  sigma: 1
  running_cost: exp(2*x)
  stop: x <= -8
  x0: 0
  truth: 1/6
  ask: {rtol: 0.005}
negative_rates:
  variables: [r]
  drift: -0.2*r
  sigma: 0.1
  discount: r
  horizon: {time: 5, cost: 1}
  x0: 0
  truth: exp((5 + 10*expm1(-1) - 2.5*expm1(-2))/8)
  ask: {rtol: 0.002, steps: 200}
bubble:
  variables: [s]
  sigma: s^2
  horizon: {time: 1, cost: s}
  x0: 1
  truth: 2*N(1) - 1
exchange_option:
  variables: [a, b]
  sigma: [0.3*a, 0.3*b]
  correlation: 0.999
  horizon: {time: 1, cost: "max(a - b, 0)"}
  x0: 100
  truth: 100*(2*N(0.15*sqrt(0.002)) - 1)
  ask: {rtol: 0.01, steps: 200}
narrow_digital:
  variables: [x]
  sigma: 1
  horizon: {time: 1, cost: 1 < x < 1.001}
  x0: 0
  truth: N(1.001) - N(1)
  ask: {rtol: 0.05}
parity:
  variables: [n]
  jumps: {rate: 3, by: 1}
  horizon: {time: 0.2, cost: cos(pi*n)}
  x0: 0
  truth: exp(-1.2)
  ask: {steps: 100}
hawkes:
  variables: [r, n]
  drift: [-2*(r - 1), 0]
  jumps: {rate: r, by: [1, 1]}
  horizon: {time: 3, cost: n}
  x0: [1, 0]
  truth: 5 + exp(-3)
  ask: {rtol: 0.005, steps: 200}
yule:
  variables: [n]
  jumps: {rate: n, by: 1}
  horizon: {time: 3, cost: n}
  x0: 1
  truth: exp(3)
  ask: {rtol: 0.005}
extinction:
  variables: [n]
  jumps: [{rate: 2*n, by: 1}, {rate: n, by: -1}]
  stop: {where: n == 0, cost: 1}
  x0: 3
  truth: 1/8
coupons:
  variables: [n]
  jumps: {rate: (50 - n)/50, by: 1}
  running_cost: 1
  stop: n >= 50
  x0: 0
  truth: "50*sum(1/k for k in range(1, 51))"
  ask: {rtol: 0.002, steps: 100}
halving:
  variables: [x]
  drift: 1
  jumps: {rate: 1, to: x/2}
  horizon: {time: 10, cost: x}
  x0: 0
  truth: -2*expm1(-5)
  ask: {rtol: 0.003}
queue_overflow:
  variables: [n]
  jumps: [{rate: 1, by: 1}, {rate: 3, by: -1}]
  stop: [{where: n >= 25, cost: 1}, {where: n <= 0}]
  x0: 1
  truth: 2/(3**25 - 1)
queue_wait:
  variables: [n]
  jumps: [{rate: 1, by: 1}, {rate: 3*(n > 0), by: -1}]
  running_cost: 1
  stop: n >= 15
  x0: 0
  truth: "sum((3**k - 1)/2 for k in range(1, 16))"
  ask: {rtol: 0.05}
shot_noise:
  variables: [x]
  jumps: {rate: 2, by: exponential(1)}
  running_cost: x
  horizon: 1
  x0: 0
  truth: 2 - 2*log(2)
  ask: {alpha: 1, rtol: 0.005, steps: 200}
thin_target:
  variables: [x]
  drift: 1
  jumps: {rate: 1, by: 5}
  stop: {where: 1 < x < 1.000001, cost: 1}
  horizon: 3
  x0: 0
  truth: exp(-1)
shell:
  variables: {x: 5}
  diffusivity: 1
  running_cost: 1
  reflect: norm(x) >= 1
  stop: norm(x) <= 0.3
  x0: 0.6*(i == 1)
  truth: (0.3**-3 - 0.6**-3)/15 - 0.027
  ask: {steps: 200}
stock_of_work:
  variables: [x]
  drift: -1
  sigma: 1
  reflect: x <= 0
  discount: 0.5
  running_cost: x
  x0: 0
  truth: 2/(sqrt(2) - 1) - 4
  ask: {rtol: 0.01, steps: 200}
gate_on_a_ring:
  variables: [x]
  drift: 5
  sigma: 1
  wrap: {x: [0, 1]}
  running_cost: 1
  stop: 0.5 < x < 0.5001
  x0: 0
  truth: (0.9999*expm1(-4.999)/expm1(-9.999) - 0.4999)/5
many_springs:
  variables: {x: 200}
  drift: -x
  sigma: 1
  horizon: {time: 1, cost: sum(x^2)}
  x0: 0
  truth: -100*expm1(-2)
  ask: {rtol: 0.001, steps: 100}
follower:
  variables: [x, y]
  drift: [0, 1e4*(x - y)]
  sigma: 1
  running_cost: y^2
  stop: abs(x) >= 1
  x0: 0
  truth: 1/6
  error: 2.0e-4
nearly_fair:
  variables: [x]
  sigma: 1
  stop: {where: abs(x) >= 1, cost: x}
  x0: 0.01
  truth: 0.01
  ask: {steps: 300}
far_prize:
  variables: [x]
  drift: -1
  sigma: 1
  running_cost: 1
  stop: [{where: x >= 3, cost: -10}, {where: x <= -1}]
  x0: 0
  truth: -log((exp(7)*sinh(sqrt(3)) + exp(1)*sinh(3*sqrt(3)))/sinh(4*sqrt(3)))
  ask: {alpha: 1, steps: 300}
lognormal_start:
  variables: [x]
  drift: -1
  sigma: 1
  running_cost: 1
  stop: x <= 0
  x0: "lognormal(0, 1)"
  truth: exp(0.5)
  ask: {steps: 100}
start_outside:
  variables: [x]
  sigma: 1
  running_cost: 1
  stop: abs(x) >= 1
  x0: "normal(0, 1)"
  truth: 2*exp(-0.5)/sqrt(2*pi)
  ask: {rtol: 0.005, steps: 100}
riccati:
  variables: [x]
  sigma: 1
  driver: -V^2
  horizon: {time: 2, cost: 1}
  x0: 0
  truth: 1/3
  ask: {rtol: 0.01, steps: null}
risk_seeking:
  variables: [x]
  sigma: 1
  driver: Z^2/2
  horizon: {time: 1, cost: x^2/8}
  x0: 0
  truth: -log(0.75)/2
  ask: {steps: null}
ambiguity:
  variables: [x]
  sigma: 1
  driver: abs(Z)/2
  horizon: {time: 1, cost: "max(x, 0)"}
  x0: 0
  truth: N(0.5)/2 + exp(-1/8)/sqrt(2*pi)
  ask: {steps: null}
needle:
  variables: [x, y]
  sigma: 1
  running_cost: 1
  stop: x^2 + 1e4*y^2 >= 1
  x0: [0.9, 0]
  truth: 0.19/10001
  ask: {rtol: 0.005}
triangle:
  variables: [x, y]
  sigma: 1
  running_cost: 1
  stop: y <= 0 or y >= sqrt(3)*(0.5 - abs(x))
  x0: [0, sqrt(3)/6]
  truth: 1/18
  ask: {rtol: 0.003, steps: 200}
one_noise_for_two:
  variables: [x, y]
  sigma: [[1], [1]]
  running_cost: 1
  stop: x^2 + y^2 >= 1
  x0: 0
  truth: 0.5
  ask: {rtol: 0.005, steps: 200}
far_integral:
  variables: [x, v]
  drift: [v, 0]
  sigma: [0, 1]
  horizon: {time: 1, cost: x > 3}
  x0: 0
  truth: N(-3*sqrt(3))
  ask: {rtol: 0.05}
first_of_twenty:
  variables: {x: 20}
  sigma: 1
  stop: {where: max(x) >= 4, cost: 1}
  horizon: 1
  x0: 0
  truth: 1 - (1 - 2*N(-4))**20
  ask: {rtol: 0.05, steps: 300}
twelve_switches:
  variables: {x: 12}
  potential: sum((x^2 - 1)^2)
  eps: 0.08
  running_cost: 1
  stop: max(x) >= 1
  x0: -1
  truth: "passage(lambda x: (x*x - 1)**2/0.08, -2, -1, 1)/0.08/12"
  error: 3
  ask: {rtol: 0.05, seconds: 40}
mexican_hat:
  variables: {x: 10}
  potential: (sum(x^2) - 1)^2
  eps: 0.07
  running_cost: 1
  stop: norm(x) >= 1.5
  x0: i == 1
  truth: "passage(lambda r: (r*r - 1)**2/0.07 - 9*np.log(r), 0.1, 1, 1.5)/0.07"
  ask: {rtol: 0.05, seconds: 40}
