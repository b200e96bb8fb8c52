# The game of two identical cars (Mitchell, Bayen and Tomlin, 2005), seen from the one that flees: V < 0 where it is caught.
domain: {x: [-inf, inf], y: [-inf, inf], psi: [-pi, pi]}
focus: {x: [-1, 1], y: [-1, 1]}
time: [0, 1]
fields: [V]
parameters: {speed: 0.75, radius: 0.25}
controls: {flee: [-3, 3], chase: [-3, 3]}
definitions:
  gap: sqrt(x^2 + y^2) - radius
  flow: [speed*(cos(psi) - 1) + flee*y, speed*sin(psi) - flee*x, chase - flee]
equations: min(V_t + maximum(minimum(dot(grad(V), flow), chase), flee), gap - V) = 0
terminal: V = gap
boundary: {psi: periodic}
