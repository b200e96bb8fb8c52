# A system: both velocity components of viscous Burgers flow in the plane.
domain: {x: [0, 1], y: [0, 1]}
time: [0, 2]
fields: [u, v]
parameters: {nu: 0.002}
definitions:
  step: 1/(4*(1 + exp((4*y - 4*x - t)/(32*nu))))
equations:
  - u_t + u*u_x + v*u_y = nu*laplacian(u)
  - v_t + u*v_x + v*v_y = nu*laplacian(v)
initial: [u = 3/4 - step, v = 3/4 + step]
boundary: {all: [u = 3/4 - step, v = 3/4 + step]}
exact: [u = 3/4 - step, v = 3/4 + step]
