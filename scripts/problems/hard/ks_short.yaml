# The Kuramoto-Sivashinsky equation up to the onset of chaos, with the coefficients of Wang, Sankaran and Perdikaris.
domain: {x: [0, 2*pi]}
time: [0, 0.344]
equations: u_t + 100/16*u*u_x + 100/16^2*u_xx + 100/16^4*u_xxxx = 0
initial: u = cos(x)*(1 + sin(x))
boundary: {all: periodic}
