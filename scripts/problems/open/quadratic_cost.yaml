# A noisy particle in twenty dimensions pays for its distance from the origin, and for the force that steers it.
domain: {x1..x20: [-inf, inf]}
focus: {x1..x20: [-1, 1]}
time: [0, 1]
definitions:
  cost: sum(x[i]^2, i, 1, 20)/2
equations: u_t + laplacian(u)/2 - dot(grad(u), grad(u))/2 + cost = 0
terminal: u = 0
exact: u = tanh(1 - t)*cost + 10*log(cosh(1 - t))
