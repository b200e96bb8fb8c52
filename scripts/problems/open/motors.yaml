# N motors, each with its own top speed, bring a point as near to the origin as they can. There is no noise.
domain: {x1..xN: [-inf, inf]}
focus: {x1..xN: [-1, 1]}
time: [0, 1]
parameters: {N: 10}
equations: u_t - sum((4 + i)/20*abs(u_x[i]), i, 1, N) = 0
terminal: u = sum(0.5*x[i]^2, i, 1, N)
