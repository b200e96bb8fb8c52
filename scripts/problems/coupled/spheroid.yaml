# A tumour spheroid grows where oxygen reaches, and its cells die everywhere (mm and days; c is the share of the oxygen outside).
coordinates: spherical
domain: {r: [0, R]}
time: [0, 60]
fields: {c: [r, t], R: [t]}
parameters: {depth: 0.1, growth: 0.6, death: 0.2}
equations:
  - depth^2*laplacian(c) = c
  - 4*pi*R^2*R_t = integral(growth*c - death)
initial: R = 0.05
boundary: {r_max: c = 1}
