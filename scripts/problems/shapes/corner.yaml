# A potential in an L. Its slope has no bound at the inner corner.
domain: {x: [-1, 1], y: [-1, 1]}
without: {notch: x < 0 and y < 0}
definitions:
  radius: sqrt(x^2 + y^2)
  angle: 2*atan((y - x)/(sqrt(2)*radius + x + y))
  potential: radius^(2/3)*cos(2/3*angle) + radius^(4/3)*sin(4/3*angle) + sin(2*x)*sinh(2*y)/4
equations: laplacian(u) = 0
boundary: {all: u = potential, notch: u = 0}
exact: u = potential
