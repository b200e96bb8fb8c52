# A front of width 0.002 that travels along the diagonal.
name: burgers2d
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 1.05]
time_step: 0.05
parameters: {alpha: 0.001}
definitions:
  front: 1 / (1 + exp((x + y - t) / (2*alpha)))
equations: u_t + u*(u_x + u_y) = alpha*laplacian(u)
initial: u = front
boundary: {all: u = front}
exact: u = front
