# Two chemicals react and form a spot that divides. After PINNacle's problem (Hao et al.), on a periodic square.
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 200]
fields: [u, v]
parameters: {feed: 0.04, removal: 0.1}
equations:
  - u_t = 1e-5*laplacian(u) + feed*(1 - u) - u*v^2
  - v_t = 5e-6*laplacian(v) - removal*v + u*v^2
initial:
  - u = 1 - exp(-80*((x + 0.05)^2 + (y + 0.02)^2))
  - v = exp(-80*((x - 0.05)^2 + (y - 0.02)^2))
boundary: {all: periodic}
