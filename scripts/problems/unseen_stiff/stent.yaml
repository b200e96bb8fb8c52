# A drug leaves a stent for the artery's wall, where receptors bind it within minutes, over ten days (SI units).
domain: {x: [0, 4.5e-4]}
time: [0, 864000]
fields: [c, b]
parameters: {D: 7e-12, v: 5.8e-8, on_rate: 2, off_rate: 5.2e-3, sites: 0.363}
equations:
  - c_t + b_t + v*c_x = D*c_xx
  - b_t = on_rate*c*(sites - b) - off_rate*b
initial: [c = 0, b = 0]
boundary:
  x_min: v*c - D*c_x = 2e-9*exp(-t/200000)*tanh(t/3600)
  x_max: c = 0
