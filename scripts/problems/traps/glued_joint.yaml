# A film of glue, smooth and 20 µm thin, holds almost half of the thermal resistance of an aluminium bar (SI units).
domain: {x: [0, L]}
fields: [T]
parameters: {L: 0.1, metal: 200, R: 4e-4, a: 0.037, w: 1e-5}
definitions:
  k: 1/(1/metal + R/(2*w)*sech((x - a)/w)^2)
equations: (k*T_x)_x = 0
boundary: {x_min: T = 80, x_max: T = 20}
exact: T = 80 - 60*(x/metal + R*(1 + tanh((x - a)/w))/2)/(L/metal + R)
