# A rod of copper and iron, one end of which is suddenly 600 K warmer. Units: m, s, W and K.
domain: {x: [0, 0.8]}
time: [0, 10000]
fields: [T]
definitions:
  k: where(x < 0.4, 401, 80.2)
  capacity: where(x < 0.4, 3.4392e6, 3.5179e6)
equations: capacity*T_t = (k*T_x)_x
initial: T = 0
boundary: {x_min: T = 600, x_max: T = 0}
