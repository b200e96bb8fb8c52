# Fourth order: a travelling front.
domain: {x: [-30, 30]}
time: [0, 4]
parameters: {c: 5, k: sqrt(11/19)/2}
definitions:
  s: tanh(k*(x - c*t + 12))
  front: c + 15/19*sqrt(11/19)*(11*s^3 - 9*s)
equations: u_t + u*u_x + u_xx + u_xxxx = 0
initial: u = front
boundary: {x: [u = front, u_x = front_x]}
exact: u = front
