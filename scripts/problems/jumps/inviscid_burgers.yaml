# The front of a smooth hump steepens until it is a shock.
domain: {x: [-1, 1]}
time: [0, 1.5]
equations: u_t + (u^2/2)_x = 0
initial: u = exp(-10*x^2)
boundary: {x: periodic}
