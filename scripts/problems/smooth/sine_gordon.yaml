# Second order in time and nonlinear: a kink and an antikink collide.
domain: {x: [-15, 15]}
time: [-8, 8]
parameters: {v: 0.6, g: 1/sqrt(1 - v^2)}
definitions:
  pair: 4*atan(sinh(v*g*t)/(v*cosh(g*x)))
equations: u_tt = u_xx - sin(u)
initial: [u = pair, u_t = pair_t]
boundary: {x: u_n = pair_n}
exact: u = pair
