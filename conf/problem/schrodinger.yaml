# i h_t + h_xx/2 + |h|^2 h = 0 for h = u + i v: a breather (Raissi, Perdikaris and Karniadakis, 2019).
name: schrodinger
domain: {x: [-5, 5]}
time: [0, pi/2]
fields: [u, v]
equations:
  - u_t + v_xx/2 + (u^2 + v^2)*v = 0
  - v_t - u_xx/2 - (u^2 + v^2)*u = 0
initial: [u = 2*sech(x), v = 0]
boundary: {x: periodic}
