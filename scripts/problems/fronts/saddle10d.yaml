# A flat front that a shear flow bends into a saddle, whose axes are none of the box's.
domain: {x1..x10: [-1, 1]}
time: [0, 1]
definitions:
  speed: 0.6 + 0.15*sum(x[i]*x[i+1], i, 2, 9)
  front: tanh((x1 + 0.3 - speed*t)/0.05)
equations: u_t + speed*u_x1 = 0
initial: u = front
boundary: {all: u = front}
exact: u = front
