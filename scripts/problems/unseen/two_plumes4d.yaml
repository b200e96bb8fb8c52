# Two plumes of different widths are carried, spread and decay in four dimensions.
domain: {x: [-1, 1], y: [-1, 1], z: [-1, 1], w: [-1, 1]}
time: [0, 1]
parameters: {D: 0.005}
definitions:
  wide: 0.05 + 4*D*t
  narrow: 0.025 + 4*D*t
  first: (0.05/wide)^2*exp(-((x + 0.5 - 0.8*t)^2 + (y - 0.3*sin(3*t))^2 + (z - 0.3)^2 + w^2)/wide)
  second: (0.025/narrow)^2*exp(-((x + 0.3 - 0.8*t)^2 + (y + 0.3 - 0.3*sin(3*t))^2 + (z + 0.2)^2 + (w - 0.3)^2)/narrow)
  plumes: exp(-t/2)*(first + 2*second)
equations: u_t + 0.8*u_x + 0.9*cos(3*t)*u_y = D*laplacian(u) - u/2
initial: u = plumes
boundary: {all: u = plumes}
exact: u = plumes
