# The SEIR model, whose peak comes anywhere from the second month to beyond the fifth.
time: [0, 150]
fields: [S, E, I]
ranges:
  beta: [0.25, 0.6]
  latency: [3, 7]
  illness: [5, 10]
equations:
  - S_t = -beta*S*I
  - E_t = beta*S*I - E/latency
  - I_t = E/latency - I/illness
initial: [S = 0.999, E = 0, I = 0.001]
outputs:
  spared: S(t=150)
  peak: maximum(I, t)
