# A front of solute moves through soil, which holds it back and breaks it down.
domain: {x: [0, 2.5]}
time: [0, 1]
fields: [c]
ranges:
  v: [0.5, 1.5]
  D: [0.001, 0.02]
  R: [1, 3]
  k: [0, 1]
equations: R*c_t + v*c_x = D*c_xx - k*c
initial: c = 0
boundary:
  x_min: c = 1
  x_max: c_x = 0
outputs:
  at_the_well: c(x=0.3)
  held: integral(R*c(t=1))
