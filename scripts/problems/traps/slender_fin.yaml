# An aluminium fin, a hundred times as long as thick, loses its heat to the air through its sides (SI units).
domain: {x: [0, L], y: [-b, b]}
fields: [T]
parameters: {L: 0.1, b: 5e-4, k: 200, h: 25}
equations: laplacian(T) = 0
boundary: {x_min: T = 80, x_max: T_n = 0, y: k*T_n = h*(20 - T)}
