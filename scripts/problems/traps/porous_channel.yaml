# Pressure drives a flow between porous walls. The velocity across the channel is truly flat, and the others vary.
domain: {x: [0, 2], y: [0, 1]}
fields: [u, v, p]
parameters: {nu: 0.1, V: 0.3}
equations:
  - u*u_x + v*u_y = -p_x + nu*laplacian(u)
  - u*v_x + v*v_y = -p_y + nu*laplacian(v)
  - u_x + v_y = 0
boundary:
  x_min: [p = 2, v = V]
  x_max: [p = 0, v = V]
  y: [u = 0, v = V]
exact:
  - u = (y - (exp(V*y/nu) - 1)/(exp(V/nu) - 1))/V
  - v = V
  - p = 2 - x
