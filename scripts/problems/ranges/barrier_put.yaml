# An up-and-out put. The barrier is the end of the domain, and the strike the place of a kink.
domain: {S: [0, B]}
time: [0, 1]
fields: [V]
ranges:
  sigma: [0.1, 0.5]
  r: [0, 0.08]
  K: [80, 120]
  B: [130, 180]
equations: V_t + sigma^2*S^2*V_SS/2 + r*S*V_S = r*V
terminal: V = max(K - S, 0)
boundary:
  S_min: V = K*exp(-r*(1 - t))
  S_max: V = 0
outputs:
  price: V(S=100, t=0)
  delta: V_S(S=100, t=0)
