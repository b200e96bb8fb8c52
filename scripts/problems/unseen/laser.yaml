# A laser spot goes twice around a circle, on a sheet that cools to the air and is held cold at its edges.
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 4]
fields: [T]
definitions:
  spot: exp(-((x - 0.5*cos(pi*t))^2 + (y - 0.5*sin(pi*t))^2)/0.1^2)
equations: T_t = 0.02*laplacian(T) - 0.5*(T - 293) + 8000*spot
initial: T = 293
boundary: {all: T = 293}
