# A vortex winds a disc with a sharp edge into a spiral (Rider and Kothe, 1998).
domain: {x: [0, 1], y: [0, 1]}
time: [0, 1]
definitions:
  stream: (sin(pi*x)*sin(pi*y))^2/pi
  level: 0.15^2 - (x - 0.5)^2 - (y - 0.75)^2
equations: u_t + diff(stream, y)*u_x - diff(stream, x)*u_y = 0
initial: u = sigmoid(500*level)
boundary: {all: u = 0}
