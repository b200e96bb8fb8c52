# The vacuum of a massless field with a quartic term, on N sites between two fixed ends.
parameters: {N: 16}
domain: {q1..qN: [-inf, inf]}
fields: [psi]
eigenvalue: E
definitions:
  stretching: q[1]^2 + sum((q[i + 1] - q[i])^2, i, 1, N - 1) + q[N]^2
equations: -laplacian(psi) + (stretching + sum(q[i]^4, i, 1, N))*psi = 2*E*psi
