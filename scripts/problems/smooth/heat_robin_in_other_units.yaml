# heat_robin with lengths times 1e-3, time times 1e3, and u times 300 plus 273.
domain: {x: [0, 1e-3], y: [0, 1e-3]}
time: [0, 1e3]
parameters: {kappa: 1e-10, m: 1.2e3, n: 1e3*pi, h: m*tan(1.2)}
equations: u_t = kappa*laplacian(u)
initial: u = 273 + 300*cos(m*x)*sin(n*y)
boundary: {x_min: u_n = 0, x_max: u_n + h*(u - 273) = 0, y: u = 273}
exact: u = 273 + 300*exp(-kappa*(m^2 + n^2)*t)*cos(m*x)*sin(n*y)
