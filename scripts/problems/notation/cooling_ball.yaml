# A ball is warm at its top and cold at its bottom, and its skin is held at zero.
coordinates: spherical
domain: {r: [0, 1], theta: [0, pi]}
time: [0, 0.15]
fields: [T]
equations: T_t = laplacian(T)
initial: T = (1 - r^2)*(0.8 + 2.5*r*cos(theta))
boundary: {r_max: T = 0}
