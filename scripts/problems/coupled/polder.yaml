# Rain drains from a field into a ditch, whose pump starts and stops by its level (metres and days).
domain: {x: [0, 50]}
time: [0, 10]
fields: {h: [x, t], ditch: [t]}
parameters: {K: 8, pores: 0.2, rain: 0.01, width: 2, pump: 0}
equations:
  - pores*h_t = (K*h*h_x)_x + rain
  - width*ditch_t = K*ditch*h_x(x=0) - pump
initial: [h = 2, ditch = 2]
boundary: {x_min: h = ditch, x_max: h_x = 0}
events:
  on: {when: ditch > 2.05, then: pump = 1.5}
  off: {when: ditch < 1.85, then: pump = 0}
