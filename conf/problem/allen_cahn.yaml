# Phases that separate behind thin interfaces (Raissi, Perdikaris and Karniadakis, 2019).
name: allen_cahn
domain: {x: [-1, 1]}
time: [0, 1]
equations: u_t = 1e-4*u_xx + 5*(u - u^3)
initial: u = x^2*cos(pi*x)
boundary: {x: periodic}
