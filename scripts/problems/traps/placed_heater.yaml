# A narrow Lorentzian heater sits on a rod, at a place that is left open as a range.
domain: {x: [0, 1]}
ranges: {a: [0.2, 0.8]}
parameters: {w: 2e-4}
definitions:
  bend(s): (s*atan(s/w) - w/2*log(s^2 + w^2))/pi
equations: -u_xx = 1 + w/pi/((x - a)^2 + w^2)
boundary: {x_min: u = 0, x_max: u_n = 0}
exact: u = x - x^2/2 + x*atan((1 - a)/w)/pi - bend(x - a) + bend(a)
