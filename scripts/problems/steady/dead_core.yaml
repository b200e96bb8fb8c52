# A reaction of order one half uses up its reactant half way into a slab of catalyst.
domain: {x: [0, 1]}
equations: u_xx = 48*sqrt(abs(u))
boundary: {x_min: u = 1, x_max: u = 0}
exact: u = 16*max(0.5 - x, 0)^4
