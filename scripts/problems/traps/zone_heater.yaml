# A narrow heater with a sech² profile travels along a cooling rod.
domain: {x: [0, 1]}
time: [0, 1]
parameters: {D: 0.05, x0: 0.2, v: 0.6, w: 0.001}
equations: u_t = D*u_xx + 0.3*sech((x - x0 - v*t)/w)^2/(2*w)
initial: u = sin(pi*x)
boundary: {x: u = 0}
