# Ten waves across x that fade slowly, and half a wave across y. After Heat 2d-MS of PINNacle (Hao et al.).
domain: {x: [0, 1], y: [0, 1]}
time: [0, 5]
equations: u_t = u_xx/(500*pi)^2 + u_yy/pi^2
initial: u = sin(20*pi*x)*sin(pi*y)
boundary: {all: u = 0}
exact: u = exp(-(1 + 1/25^2)*t)*sin(20*pi*x)*sin(pi*y)
