# Two modes of a string with fixed ends, over one period of the slower.
name: standing_wave
domain: {x: [0, 1]}
time: [0, 2]
parameters: {c: 1}
equations: u_tt = c^2*u_xx
initial: [u = sin(pi*x) + 0.5*sin(3*pi*x), u_t = 0]
boundary: {x: u = 0}
exact: u = sin(pi*x)*cos(pi*c*t) + 0.5*sin(3*pi*x)*cos(3*pi*c*t)
