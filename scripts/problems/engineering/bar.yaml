# An aluminium bar is clamped at one end, and a weight hangs from the other.
domain: {x: [0, length], y: [-width/2, width/2], z: [-height/2, height/2]}
fields: [U]
vectors: [U]
units: {x: m, y: m, z: m, U: m}
parameters: {length: 0.24, width: 0.03, height: 0.02, E: 70e9, nu: 0.33, weight: 200}
definitions:
  strain: (grad(U) + transpose(grad(U)))/2
  stress: E/(1 + nu)*(strain + nu/(1 - 2*nu)*trace(strain)*identity)
equations: div(stress) = 0
boundary:
  all: dot(stress, normal) = 0
  x_min: U = 0
  x_max: dot(stress, normal) = [0, 0, -weight/(width*height)]
outputs:
  sag: -U3(length, 0, 0)
