# A Gaussian peak that spreads while it is carried along the diagonal of a ten-dimensional box.
# No source gives its path away, and fewer than one uniform point in ten million lands on it.
name: peak10d
domain:
  x1: [-1, 1]
  x2: [-1, 1]
  x3: [-1, 1]
  x4: [-1, 1]
  x5: [-1, 1]
  x6: [-1, 1]
  x7: [-1, 1]
  x8: [-1, 1]
  x9: [-1, 1]
  x10: [-1, 1]
time: [0, 1]
parameters: {c: 0.6, D: 0.0005, sigma: 0.1}
definitions:
  m: c*t - 0.3
  variance: sigma^2 + 2*D*t
  r2: (x1 - m)^2 + (x2 - m)^2 + (x3 - m)^2 + (x4 - m)^2 + (x5 - m)^2 + (x6 - m)^2 + (x7 - m)^2 + (x8 - m)^2 + (x9 - m)^2 + (x10 - m)^2
  peak: (sigma^2/variance)^5 * exp(-r2 / (2*variance))
equations: u_t + c*(u_x1 + u_x2 + u_x3 + u_x4 + u_x5 + u_x6 + u_x7 + u_x8 + u_x9 + u_x10) = D*laplacian(u)
initial: u = peak
boundary: {all: u = peak}
exact: u = peak
