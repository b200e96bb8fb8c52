# The gravity of a compact cluster, Plummer's sphere, in a uniform gas, over 20 parsecs in three dimensions (SI units).
domain: {x: [-L, L], y: [-L, L], z: [-L, L]}
fields: [Phi]
parameters: {L: 3e17, G: 6.674e-11, gas: 7e-21, M: 1e33, a: 6e15}
definitions:
  d2: (x - 8e16)^2 + (y + 5e16)^2 + (z - 3e16)^2
  potential: 2*pi/3*G*gas*(x^2 + y^2 + z^2) - G*M/sqrt(d2 + a^2)
equations: laplacian(Phi) = 4*pi*G*(gas + 3*M/(4*pi*a^3)*(1 + d2/a^2)^(-2.5))
boundary: {all: Phi = potential}
exact: Phi = potential
