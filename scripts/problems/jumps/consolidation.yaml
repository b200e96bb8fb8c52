# The pore pressure in a layer of clay whose top starts to drain at once.
domain: {x: [0, 10]}
time: [0, 1]
fields: [p]
equations: p_t = 0.0486*p_xx
initial: p = 1
boundary: {x_min: p = 0, x_max: p_x = 0}
