# An American put under Black and Scholes' model: its value never falls below what exercising brings.
domain: {S: [0, inf]}
focus: {S: [60, 140]}
time: [0, 1]
fields: [V]
parameters: {strike: 100, rate: 0.06, sigma: 0.3}
definitions:
  exercise: max(strike - S, 0)
equations: min(rate*(V - S*V_S) - V_t - (sigma*S)^2*V_SS/2, V - exercise) = 0
terminal: V = exercise
