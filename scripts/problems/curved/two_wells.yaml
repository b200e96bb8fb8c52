# Duffing's oscillator with friction and noise. Its density starts on the hill between the wells, and splits.
domain: {x: [-3, 3], v: [-3, 3]}
time: [0, 4]
parameters: {friction: 0.4, noise: 0.03}
definitions: {force: x*(1 - x^2) - friction*v}
equations: u_t = -diff(v*u, x) - diff(force*u, v) + noise*u_vv
initial: u = exp(-12.5*((x - 0.1)^2 + v^2))
boundary: {all: u = 0}
