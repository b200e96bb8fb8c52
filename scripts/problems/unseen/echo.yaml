# A pressure pulse spreads as a ring, and is reflected by the hard walls of a room.
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 1.5]
fields: [p]
equations: p_tt = laplacian(p)
initial: [p = exp(-25*((x - 0.2)^2 + (y + 0.1)^2)), p_t = 0]
boundary: {all: p_n = 0}
