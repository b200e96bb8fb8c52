# A mixture whose ripples die out in the first fiftieth of the time. They do not meet the conditions on x.
domain: {x: [0, 1], y: [0, 1]}
time: [0, 1]
fields: [c]
equations: c_t = laplacian(c^3 - c - 0.001*laplacian(c))
initial: c = 1 + sin(2*pi*x)*cos(2*pi*y)/2
boundary: {x: [c_x = 0, c_xxx = 0], y: [c_y = 0, c_yyy = 0]}
