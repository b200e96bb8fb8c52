# Allen and Cahn's equation as Han, Jentzen and E (2018) pose it.
domain: {x1..xN: [-inf, inf]}
focus: {x1..xN: 0}
time: [0, 0.3]
parameters: {N: 100}
equations: u_t = laplacian(u) + u*(1 - u^2)
initial: u = 2.5/(5 + sum(x[i]^2, i, 1, N))
