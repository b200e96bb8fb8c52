# Light makes 1e23 carriers per m³ in a film of 200 nm, within 2 ns (SI units).
domain: {x: [0, L]}
time: [0, 2e-9]
fields: [n]
parameters: {L: 2e-7, D: 5e-6, tau: 1e-9, G: 1e33, d: 5e-8}
equations: n_t = D*n_xx - n/tau + G*exp(-x/d)
initial: n = 0
boundary: {x: n = 0}
