# Helium mixes in a tube within hours, and loses 2% in a year through the seal at one end (SI units).
domain: {x: [0, 1]}
time: [0, 3.15e7]
fields: [c]
parameters: {D: 7e-5, h: 7e-10}
equations: c_t = D*c_xx
initial: c = 1
boundary: {x_min: c_n = 0, x_max: D*c_n + h*c = 0}
