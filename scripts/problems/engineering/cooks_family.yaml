# Cook's membrane for any material, and any rise of its upper edge. The force on the free edge stays one.
domain: {x: [0, 48], y: [0, 64]}
fields: [U]
vectors: [U]
ranges: {E: [0.5, 2], nu: [0.1, 0.45], rise: [8, 20]}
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
  lift: U2(48, 48)
