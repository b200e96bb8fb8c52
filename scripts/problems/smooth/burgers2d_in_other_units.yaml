# burgers2d with lengths times 1e-3, time times 1e3, and u times 300 plus 273.
domain: {x: [-1e-3, 1e-3], y: [-1e-3, 1e-3]}
time: [0, 1050]
time_step: 50
definitions:
  front: 273 + 300/(1 + exp((1e3*(x + y) - t/1e3)/0.002))
equations: u_t + 1e-6*(u - 273)/300*(u_x + u_y) = 1e-12*laplacian(u)
initial: u = front
boundary: {all: u = front}
exact: u = front
