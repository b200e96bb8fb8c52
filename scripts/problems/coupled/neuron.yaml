# A current enters the tip of a passive dendrite, and the excitable cell body at its other end fires (length and time constants).
domain: {x: [0, 1]}
time: [0, 20]
fields: {v: [x, t], soma: [t], w: [t]}
equations:
  - v_t = v_xx - v
  - soma_t = 20*(soma*(1 - soma)*(soma - 0.1) - w) + 2*v_x(x=0)
  - w_t = 0.2*(soma - 0.5*w)
initial: [v = 0, soma = 0, w = 0]
boundary: {x_min: v = soma, x_max: v_x = 4*(1 - exp(-t))}
