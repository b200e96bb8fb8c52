# Third order: a soliton between walls.
domain: {x: [-10, 15]}
time: [0, 2]
parameters: {c: 4}
definitions:
  soliton: c/2*sech(sqrt(c)/2*(x - c*t))^2
equations: u_t + 6*u*u_x + u_xxx = 0
initial: u = soliton
boundary: {x_min: u = soliton, x_max: [u = soliton, u_x = soliton_x]}
exact: u = soliton
