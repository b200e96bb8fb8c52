# A laser draws a line on an insulated block of stainless steel. `power` is what the surface absorbs.
domain: {x: [0, 0.02], y: [-0.005, 0.005], z: [-0.006, 0]}
time: [0, 1.5]
fields: [T]
units: {x: m, y: m, z: m, t: s, T: K}
parameters: {conductivity: 16, density: 7900, capacity: 500, power: 30, sigma: 6e-4, start: 0.004, speed: 0.008}
definitions:
  spot: exp(-((x - start - speed*t)^2 + y^2)/(2*sigma^2))/(2*pi*sigma^2)
equations: density*capacity*T_t = conductivity*laplacian(T)
initial: T = 295
boundary:
  all: T_n = 0
  z_max: conductivity*T_n = power*spot
