# A condensate of 10,000 rubidium atoms in a spherical trap, in the trap's units.
coordinates: spherical
domain: {r: [0, inf]}
fields: [psi]
eigenvalue: mu
parameters: {a: 0.00433, N: 10000}
equations:
  - -laplacian(psi)/2 + r^2/2*psi + 4*pi*a*psi^3 = mu*psi
  - integral(psi^2) = N
