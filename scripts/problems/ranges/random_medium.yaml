# The speed of a bistable front follows a threshold that is a random Fourier series.
domain: {x: [0, 1]}
time: [0, 2]
parameters: {eps: 0.01}
ranges: {c1..c8: [-1, 1]}
definitions:
  threshold: 0.25 + 0.1*sum(c[i]*sin(i*pi*x)/i, i, 1, 8)
equations: u_t = eps*u_xx + u*(1 - u)*(u - threshold)/eps
initial: u = 1/(1 + exp((x - 0.15)/(sqrt(2)*eps)))
boundary: {all: u_x = 0}
outputs:
  advance: integral(u(t=2))
