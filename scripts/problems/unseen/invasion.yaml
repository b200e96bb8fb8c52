# A population grows a millionfold from a small colony, and then spreads as a Fisher front.
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 22]
equations: u_t = 0.001*laplacian(u) + u*(1 - u)
initial: u = 1e-6*exp(-50*(x - 0.1)^2 - 80*(y + 0.1)^2)
boundary: {all: u_n = 0}
