# Chladni's figures: a square plate whose edges are all free, with three rigid motions and then six tones.
domain: {x: [0, 1], y: [0, 1]}
fields: [w]
eigenvalue: {name: omega, count: 9}
parameters: {nu: 0.3}
equations: laplacian(laplacian(w)) = omega^2*w
boundary:
  x: [w_xx + nu*w_yy = 0, w_xxx + (2 - nu)*w_xyy = 0]
  y: [w_yy + nu*w_xx = 0, w_yyy + (2 - nu)*w_xxy = 0]
