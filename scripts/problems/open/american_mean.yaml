# An American put on the geometric mean of N independent shares.
domain: {S1..SN: [0, inf]}
focus: {S1..SN: 100}
time: [0, 1]
fields: [V]
parameters: {N: 20, rate: 0.08, sigma: 0.3}
definitions:
  exercise: max(100 - prod(S[i]^(1/N), i, 1, N), 0)
  holding: V_t + sum((sigma*S[i])^2*diff(V, S[i], 2)/2 + rate*S[i]*V_S[i], i, 1, N) - rate*V
equations: max(holding, exercise - V) = 0
terminal: V = exercise
