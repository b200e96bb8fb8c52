# As steering.yaml, but the final cost ties each axis to the next one on a ring, and every start in a cube is wanted.
domain: {x1..xN: [-inf, inf]}
focus: {x1..xN: [-1, 1]}
time: [0, 1]
parameters: {N: 50}
equations: u_t + laplacian(u) - sum(u_x[i]^2, i, 1, N) = 0
terminal: u = log(0.5 + 0.5*sum(((1 + i/N)*x[i] - (0.5 + i/N)*x[i % N + 1])^2, i, 1, N))
