# M. Schäfer and S. Turek's cylinder (1996), just off the middle of a channel, at Re = 20. The density is one.
domain: {x: [0, 2.2], y: [0, height]}
fields: [U, p]
vectors: [U]
parameters: {height: 0.41, radius: 0.05, viscosity: 1e-3, peak: 0.3, mean_speed: 2*peak/3}
without:
  cylinder: (x - 0.2)^2 + (y - 0.2)^2 < radius^2
definitions:
  traction: viscosity*dot(grad(U), normal) - p*normal
equations:
  - dot(grad(U), U) + grad(p) = viscosity*laplacian(U)
  - div(U) = 0
boundary:
  x_min: U = [4*peak*y/height*(1 - y/height), 0]
  x_max: traction = 0
  y: U = 0
  cylinder: U = 0
outputs:
  drag: -integral(traction[1], cylinder)/(mean_speed^2*radius)
