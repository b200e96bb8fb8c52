# A sine wave that steepens into a shock (Raissi, Perdikaris and Karniadakis, 2019).
name: burgers1d
domain: {x: [-1, 1]}
time: [0, 1]
parameters: {nu: 0.01/pi}
equations: u_t + u*u_x = nu*u_xx
initial: u = -sin(pi*x)
boundary: {x: u = 0}
