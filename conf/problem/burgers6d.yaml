# A front in six dimensions that slows down as it travels.
name: burgers6d
domain: {x1: [-3, 3], x2: [-3, 3], x3: [-3, 3], x4: [-3, 3], x5: [-3, 3], x6: [-3, 3]}
time: [0, 1.05]
time_step: 0.05
parameters: {alpha: 0.01}
definitions:
  g: t / (1 + t)
  front: 1 / (1 + exp((x1 + x2 + x3 + x4 + x5 + x6 - 3*g) / (2*alpha)))
equations: u_t = (alpha*laplacian(u) - u*(u_x1 + u_x2 + u_x3 + u_x4 + u_x5 + u_x6)) / (1 + t)^2
initial: u = front
boundary: {all: u = front}
exact: u = front
