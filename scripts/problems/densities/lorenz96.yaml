# An uncertain state of Lorenz's ring of N variables. There is no noise, so the density is drawn out and bent.
domain: {x1..xN: [-2.5, 3.5]}
time: [0, 0.8]
parameters: {N: 5, F: 2, s: 0.2}
equations: u_t + sum(diff(((x[i % N + 1] - x[(i-3) % N + 1])*x[(i-2) % N + 1] - x[i] + F)*u, x[i]), i, 1, N) = 0
initial: u = exp(-((x1 - 1.5)^2 + (x2 + 0.5)^2 + sum(x[i]^2, i, 3, N))/(2*s^2))
boundary: {all: u = 0}
