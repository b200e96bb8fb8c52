# Water pushes oil out of a porous rock, after Buckley and Leverett.
domain: {x: [0, 1]}
time: [0, 0.6]
fields: [S]
equations: S_t + (S^2/(S^2 + (1 - S)^2))_x = 0
initial: S = 0
boundary: {x_min: S = 1, x_max: free}
