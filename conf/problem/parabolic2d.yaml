# A Gaussian peak that grows while a source drives it along the curve (t, t^2).
name: parabolic2d
domain: {x: [-0.2, 2.5], y: [-0.2, 2.5]}
time: [0, 1.55]
time_step: 0.05
parameters: {alpha: 0.01, beta: 2, C_0: 1, C_inf: 4}
definitions:
  peak: (C_inf - (C_inf - C_0)*exp(-beta*t)) * exp(-((x - t)^2 + (y - t^2)^2) / alpha)
  source: diff(peak, t) - laplacian(peak)
equations: u_t - laplacian(u) = source
initial: u = peak
boundary: {all: u = peak}
exact: u = peak
