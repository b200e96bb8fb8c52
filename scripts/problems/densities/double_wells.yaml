# A ring of N coupled particles in double wells, with noise. They start near the barrier, and fall to one side together.
domain: {x1..xN: [-2.5, 2.5]}
time: [0, 3]
parameters: {N: 6, k: 1.5, D: 0.05, s: 0.2}
equations: >
  u_t + sum(diff((x[i] - x[i]^3 + k*(x[i % N + 1] - 2*x[i] + x[(i-2) % N + 1]))*u, x[i]), i, 1, N) = D*laplacian(u)
initial: u = exp(-sum((x[i] - 0.03)^2, i, 1, N)/(2*s^2))
boundary: {all: u = 0}
