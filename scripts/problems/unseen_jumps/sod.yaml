# Sod's shock tube: a fan, a contact and a shock.
domain: {x: [0, 1]}
time: [0, 0.2]
fields: [rho, u, p]
parameters: {gamma: 1.4}
definitions: {energy: p/(gamma - 1) + rho*u^2/2}
equations:
  - rho_t + (rho*u)_x = 0
  - (rho*u)_t + (rho*u^2 + p)_x = 0
  - energy_t + (u*(energy + p))_x = 0
initial: [rho = 1 if x < 0.5 else 0.125, u = 0, p = 1 if x < 0.5 else 0.1]
boundary:
  x_min: [rho = 1, u = 0, p = 1]
  x_max: [rho = 0.125, u = 0, p = 0.1]
