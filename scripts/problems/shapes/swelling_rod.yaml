# A hot rod is put into a cold tube, and swells.
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 1]
without:
  tube: x^2 + y^2 > 1
  rod: x^2 + y^2 < (0.2 + 0.3*t)^2
equations: u_t = 0.1*laplacian(u)
initial: u = 0
boundary: {tube: u = 0, rod: u = 1}
