# A drug in two compartments gets a train of injections, half a minute each, every eight hours (hours, mg/l).
time: [0, 48]
fields: [blood, tissue]
parameters: {rate: 600, first: 3.1, period: 8, s: 0.002, vmax: 1.5, km: 4, k12: 0.3, k21: 0.2}
definitions:
  injection: rate*exp(-(sin(pi*(t - first)/period)/s)^2)
equations:
  - blood_t = injection - vmax*blood/(km + blood) - k12*blood + k21*tissue
  - tissue_t = k12*blood - k21*tissue
initial: [blood = 10, tissue = 0]
