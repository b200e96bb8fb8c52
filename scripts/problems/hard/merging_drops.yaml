# Under the Allen-Cahn equation, two neighbouring drops of one phase become a single one.
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 0.04]
parameters: {eps: 0.03}
definitions:
  left: tanh((0.35^2 - (x + 0.35)^2 - y^2) / (0.7*sqrt(2)*eps))
  right: tanh((0.3^2 - (x - 0.33)^2 - (y - 0.1)^2) / (0.6*sqrt(2)*eps))
equations: u_t = laplacian(u) + (u - u^3)/eps^2
initial: u = left + right + 1
boundary: {all: u_n = 0}
