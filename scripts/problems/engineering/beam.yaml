# A steel strip, twenty times as long as it is high, is built into a wall and carries a weight at its end (plane stress).
domain: {x: [0, length], y: [-height/2, height/2]}
fields: [U]
vectors: [U]
units: {x: m, y: m, U: m}
parameters: {length: 0.5, height: 0.025, thickness: 0.01, E: 200e9, nu: 0.29, weight: 100}
definitions:
  strain: (grad(U) + transpose(grad(U)))/2
  stress: E/(1 + nu)*(strain + nu/(1 - nu)*trace(strain)*identity)
equations: div(stress) = 0
boundary:
  x_min: U = 0
  x_max: dot(stress, normal) = [0, -weight/(height*thickness)]
  y: dot(stress, normal) = 0
outputs:
  sag: -U2(length, 0)
