# Animals on a ring are drawn toward each other, and gather in one place.
domain: {x: [0, 2*pi]}
time: [0, 6]
definitions:
  attraction(d): -sin(d) - 0.8*sin(2*d)
  drift: integral(attraction(x - s)*u(s), s, 0, 2*pi)
equations: u_t + (drift*u)_x = 0.08*u_xx
initial: u = (1 + 0.35*sin(x) + 0.2*cos(2*x + 1))/(2*pi)
boundary: {x: periodic}
