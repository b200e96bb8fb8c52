# A cold spell passes through a wall of three layers. The ranges set the place of an interface.
domain: {x: [0, 0.3]}
time: [0, 86400]
fields: [T]
ranges:
  thickness: [0.02, 0.15]
  k_foam: [0.02, 0.2]
  h: [5, 25]
definitions:
  foam: 0.1 < x < 0.1 + thickness
  k: where(foam, k_foam, 0.8)
equations: where(foam, 1e5, 1.5e6)*T_t = div(k*grad(T))
initial: T = 20
boundary:
  x_min: k*T_n = h*(20 - 15*sin(pi*t/86400)^2 - T)
  x_max: k*T_n = 8*(20 - T)
outputs:
  loss: integral(8*(20 - T(x=0.3)), t)
  coldest: minimum(T(x=0), t)
