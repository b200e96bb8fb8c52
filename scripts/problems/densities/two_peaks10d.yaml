# Two peaks of different heights that turn about the origin as they spread.
domain: {x1..x10: [-1.2, 1.2]}
time: [0, 1]
parameters: {D: 0.002}
definitions:
  w: 0.02 + 4*D*t
  along: x1*cos(2*t) + x2*sin(2*t)
  rest: (x2*cos(2*t) - x1*sin(2*t))^2 + sum(x[i]^2, i, 4, 10)
  peaks: (0.02/w)^5*(exp(-((along - 0.5)^2 + x3^2 + rest)/w) + 0.7*exp(-((along + 0.4)^2 + (x3 - 0.3)^2 + rest)/w))
equations: u_t + 2*(x1*u_x2 - x2*u_x1) = D*laplacian(u)
initial: u = peaks
boundary: {all: u = 0}
exact: u = peaks
