# Burgers' equation turns a sine into a front, whose width varies thirtyfold with the two ranges.
domain: {x: [-1, 1]}
time: [0, 1]
ranges:
  nu: [0.003, 0.03]
  a: [0.5, 1.5]
equations: u_t + u*u_x = nu*u_xx
initial: u = -a*sin(pi*x)
boundary: {all: u = 0}
outputs:
  energy: integral(u(t=1)^2)
  steepest: u_x(x=0, t=1)
