# A cosine that breaks into solitons (Raissi, Perdikaris and Karniadakis, 2019).
name: kdv
domain: {x: [-1, 1]}
time: [0, 1]
equations: u_t + u*u_x + 0.0025*u_xxx = 0
initial: u = cos(pi*x)
boundary: {x: periodic}
