# Fast transport on a ring, for about sixteen turns.
domain: {x: [0, 2*pi]}
time: [0, 2]
equations: u_t + 50*u_x = 0
initial: u = sin(x)
boundary: {all: periodic}
exact: u = sin(x - 50*t)
