# Divergence form in four dimensions: a density relaxes toward the origin and widens.
domain: {a: [-1, 2], b: [-2, 1], c: [-1, 1], d: [-1, 1]}
time: [0, 1.5]
parameters: {D: 0.04}
definitions:
  s: D + (0.01 - D)*exp(-2*t)
  density: exp(-((a - 1.3*exp(-t))^2 + (b + exp(-t))^2 + c^2 + d^2)/(2*s)) / (2*pi*s)^2
equations: u_t = diff(a*u, a) + diff(b*u, b) + diff(c*u, c) + diff(d*u, d) + D*laplacian(u)
initial: u = density
boundary: {all: u = density}
exact: u = density
