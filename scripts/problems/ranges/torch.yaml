# A torch leaves a thin warm trail on a plate, along a path that the ranges set.
domain: {x: [0, 1], y: [0, 1]}
time: [0, 1]
fields: [T]
ranges:
  speed: [0.3, 0.6]
  heading: [0, pi/2]
  w: [0.02, 0.05]
  D: [0.0005, 0.002]
definitions:
  X: 0.2 + speed*cos(heading)*t
  Y: 0.2 + speed*sin(heading)*t
equations: T_t = D*laplacian(T) + exp(-((x - X)^2 + (y - Y)^2)/(2*w^2))/(2*pi*w^2)
initial: T = 0
boundary: {all: T_n = 0}
outputs:
  left_behind: T(x=0.3, y=0.3, t=1)
