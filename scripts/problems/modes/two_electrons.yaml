# Two electrons around a nucleus of charge Z, in atomic units. Z = 2 is helium.
domain: {a1..a3: [-inf, inf], b1..b3: [-inf, inf]}
fields: [psi]
eigenvalue: E
parameters: {Z: 2}
definitions:
  attraction: Z/sqrt(sum(a[i]^2, i, 1, 3)) + Z/sqrt(sum(b[i]^2, i, 1, 3))
  repulsion: 1/sqrt(sum((a[i] - b[i])^2, i, 1, 3))
equations: -laplacian(psi)/2 + (repulsion - attraction)*psi = E*psi
