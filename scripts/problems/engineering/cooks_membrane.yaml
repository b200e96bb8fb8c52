# R. D. Cook's tapered panel (1974), in plane stress. One edge is held, and a force of one is spread along the other.
domain: {x: [0, 48], y: [0, 60]}
fields: [U]
vectors: [U]
parameters: {E: 1, nu: 1/3, rise: 16}
without:
  under: y < 44*x/48
  over: y > 44 + rise*x/48
definitions:
  strain: (grad(U) + transpose(grad(U)))/2
  stress: E/(1 + nu)*(strain + nu/(1 - nu)*trace(strain)*identity)
equations: div(stress) = 0
boundary:
  all: dot(stress, normal) = 0
  x_min: U = 0
  x_max: dot(stress, normal) = [0, 1/rise]
outputs:
  lift: U2(48, 52)
