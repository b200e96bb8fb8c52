# The control problem of Han, Jentzen and E (2018): a noisy particle is steered toward the origin at a quadratic cost.
domain: {x1..xN: [-inf, inf]}
focus: {x1..xN: 0}
time: [0, 1]
parameters: {N: 100}
equations: u_t + laplacian(u) - sum(u_x[i]^2, i, 1, N) = 0
terminal: u = log(0.5 + 0.5*sum(x[i]^2, i, 1, N))
