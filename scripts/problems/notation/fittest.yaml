# A population with two traits shares one resource, and its peak drifts to the fittest pair.
domain: {x: [-2, 2], y: [-2, 2]}
time: [0, 4]
fields: [n]
equations: n_t = 0.003*laplacian(n) + (2.5 - 1.5*(x + 0.4)^2 - (y - 0.3)^2 - integral(n))*n
initial: n = exp(-((x - 0.4)^2 + (y + 0.3)^2)/0.08)
boundary: {all: n = 0}
