# A fresh spill, a narrow Lorentzian in the initial data, spreads beside an old one in an endless canal.
domain: {x: [-inf, inf]}
focus: {x: [-2, 2]}
time: [0, 1]
parameters: {D: 0.1, m: 0.5, a: 0.7, w: 3e-4}
equations: u_t = D*u_xx
initial: u = exp(-x^2) + m*w/pi/((x - a)^2 + w^2)
