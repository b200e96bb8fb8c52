# A queue of cars at a light that turns green. The fan from its head catches the shock at its tail, and bends it.
domain: {x: [-2, 2]}
time: [0, 1.5]
fields: [rho]
equations: rho_t + (rho*(1 - rho))_x = 0
initial: rho = where(x < -0.5, 0.3, where(x < 0, 1, 0))
boundary: {x_min: rho = 0.3, x_max: rho = 0}
