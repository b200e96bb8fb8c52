# A plate that cools through its right edge; the other edges are insulated or held at zero.
name: heat_robin
domain: {x: [0, 1], y: [0, 1]}
time: [0, 1]
parameters: {kappa: 0.1, m: 1.2, h: m*tan(m)}
equations: u_t = kappa*laplacian(u)
initial: u = cos(m*x)*sin(pi*y)
boundary:
  x_min: u_n = 0
  x_max: u_n + h*u = 0
  y: u = 0
exact: u = exp(-kappa*(m^2 + pi^2)*t)*cos(m*x)*sin(pi*y)
