# Steady flow into a corner, at a Peclet number of 1,000. It has a layer at each of two walls.
domain: {x: [0, 1], y: [0, 1]}
definitions:
  along: sin(pi*x/2) - exp((x - 1)/0.001)
  across: y^2 - exp((y - 1)/0.002)
equations: >
  u_x + u_y/2 - 0.001*laplacian(u)
  = across*(pi/2*cos(pi*x/2) + 0.001*pi^2/4*sin(pi*x/2)) + along*(y - 0.002)
boundary: {all: u = 0}
exact: u = along*across
