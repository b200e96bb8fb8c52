# A probability density on a thin spherical shell whose centre drifts toward the origin.
name: fokker_planck3d
domain: {x: [0, 2.1], y: [0, 2.1], z: [0, 2.1]}
time: [0, 1.15]
time_step: 0.05
parameters: {sigma: 0.1, r: 1, K: 0.787234}  # K normalises the density over all of space
definitions:
  c: exp(-t)
  s: (x - c)^2 + (y - c)^2 + (z - c)^2 - r^2
  f1: -4*(x - c)*s - c
  f2: -4*(y - c)*s - c
  f3: -4*(z - c)*s - c
  shell: exp(-2*s^2 / sigma^2) / K
equations: u_t = -diff(f1*u, x) - diff(f2*u, y) - diff(f3*u, z) + sigma^2/2*laplacian(u)
initial: u = shell
boundary: {all: u = shell}
exact: u = shell
