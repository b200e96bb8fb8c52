# Friction heats the face of a steel block over a contact of 40 µm, with Hertz's elliptic profile (SI units).
domain: {x: [0, L], y: [0, H]}
fields: [T]
parameters: {L: 0.04, H: 0.02, k: 45, q0: 2e4, q: 3e7, a: 0.0147, b: 2e-5}
equations: laplacian(T) = 0
boundary:
  x: T_n = 0
  y_min: T = 20
  y_max: k*T_n = q0 + q*sqrt(max(0, 1 - ((x - a)/b)^2))
