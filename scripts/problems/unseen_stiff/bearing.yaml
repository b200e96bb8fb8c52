# The oil's pressure in a heavily loaded journal bearing, by Reynolds' equation with the full film (SI units).
domain: {a: [0, 2*pi], z: [-0.02, 0.02]}
fields: [p]
parameters: {R: 0.025, gap: 4e-5, eccentricity: 0.9, viscosity: 0.02, omega: 300}
definitions:
  h: gap*(1 + eccentricity*cos(a))
equations: (h^3*p_a)_a/R^2 + (h^3*p_z)_z = 6*viscosity*omega*h_a
boundary: {a: periodic, z: p = 0}
