# Steel at 20 degrees whose face is brought to 100. Only its first ten centimetres are of interest.
domain: {x: [0, inf]}
focus: {x: [0, 0.1]}
time: [0, 600]
fields: [T]
parameters: {kappa: 1.2e-5}
equations: T_t = kappa*T_xx
initial: T = 20
boundary: {x_min: T = 100}
