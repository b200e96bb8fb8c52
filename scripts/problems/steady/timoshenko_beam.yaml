# A cantilever with Timoshenko and Goodier's closed form: the shear at its end is a parabola, and the held end warps to match.
domain: {x: [0, length], y: [-height/2, height/2]}
fields: [U]
vectors: [U]
units: {x: m, y: m, U: m}
parameters: {length: 0.5, height: 0.025, thickness: 0.01, E: 200e9, nu: 0.29, weight: 100, inertia: thickness*height^3/12}
definitions:
  strain: (grad(U) + transpose(grad(U)))/2
  stress: E/(1 + nu)*(strain + nu/(1 - nu)*trace(strain)*identity)
  along: y*(3*x*(2*length - x) + (2 + nu)*(y^2 - height^2/4))
  down: x^2*(3*length - x) + 3*nu*y^2*(length - x) + (4 + 5*nu)*height^2*x/4
  bent: weight/(6*E*inertia)*[along, -down]
equations: div(stress) = 0
boundary:
  x_min: U = bent
  x_max: dot(stress, normal) = [0, -weight/(2*inertia)*(height^2/4 - y^2)]
  y: dot(stress, normal) = 0
exact: U = bent
