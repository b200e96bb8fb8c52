# A tracer enters a column of soil for 30 days. Lengths are in metres.
domain: {x: [0, 100]}
time: [0, 150]
fields: [C]
equations: C_t + 0.5*C_x = 0.25*C_xx
initial: C = 0
boundary: {x_min: C = 100*(t < 30), x_max: C_x = 0}
