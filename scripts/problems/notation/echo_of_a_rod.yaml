# A plane wave hits a soft rod. This is the scattered wave, out to a circle that lets it leave.
coordinates: polar
domain: {r: [1, 3.2], phi: [0, 2*pi]}
fields: [p]
complex: [p]
parameters: {k: 4.5}
equations: laplacian(p) + k^2*p = 0
boundary:
  r_min: p + exp(i*k*cos(phi)) = 0
  r_max: p_n = (i*k - 0.5/r)*p
