# A slab reactor after its source is switched on: neutrons settle in milliseconds, their precursors in minutes (cm, s).
domain: {x: [0, 200]}
time: [0, 120]
fields: [flux, C]
parameters: {speed: 2.2e5, D: 1.2, absorption: 0.1, fission: 0.1, beta: 0.0065, decay: 0.08}
equations:
  - flux_t/speed = D*flux_xx + ((1 - beta)*fission - absorption)*flux + decay*C + 1e7*exp(-((x - 60)/10)^2)
  - C_t = beta*fission*flux - decay*C
initial: [flux = 0, C = 0]
boundary: {x: flux = 0}
