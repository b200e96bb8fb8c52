# A flame licks a slowly warming tile: the temperature of its face has a tent of 0.6 s in ten minutes (SI units).
domain: {x: [0, L]}
time: [0, 600]
fields: [T]
parameters: {L: 0.02, D: 5e-7, warming: 0.02, peak: 900, t0: 410, w: 0.3}
equations: T_t = D*T_xx
initial: T = 20
boundary:
  x_min: T = 20 + warming*t + peak*max(0, 1 - abs(t - t0)/w)
  x_max: T = 20
