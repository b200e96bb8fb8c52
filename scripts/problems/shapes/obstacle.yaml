# A bistable front crosses a round dish, and wraps around an insulated pillar.
domain: {x: [-1, 1], y: [-1, 1]}
time: [0, 1]
parameters: {D: 0.08, r: 100}
definitions:
  front: 1/(1 + exp((x + 0.6 - 0.3*sqrt(2*D*r)*t)/sqrt(2*D/r)))
without:
  rim: x^2 + y^2 > 1
  pillar: x^2 + y^2 < 0.25^2
equations: u_t = D*laplacian(u) + r*u*(1 - u)*(u - 0.2)
initial: u = front
boundary: {rim: u = front, pillar: u_n = 0}
