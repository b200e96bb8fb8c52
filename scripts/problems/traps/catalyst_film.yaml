# A solute is consumed only in a film of 2 µm, written as two comparisons, within a centimetre of gel (SI units).
domain: {x: [0, L]}
time: [0, 5e4]
fields: [c]
parameters: {L: 0.01, D: 1e-9, k: 0.2, a: 0.0062, d: 2e-6}
equations: c_t = D*c_xx - k*(x > a)*(x < a + d)*c
initial: c = 1
boundary: {x_min: c = 1, x_max: c_n = 0}
