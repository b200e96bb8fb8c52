# The price of the worst of N shares from an issuer who may default, as Han, Jentzen and E (2018) pose it.
domain: {S1..SN: [0, inf]}
focus: {S1..SN: 100}
time: [0, 1]
fields: [V]
parameters: {N: 100, recovery: 2/3, rate: 0.02}
definitions:
  intensity: max(0.02, min(0.2, 0.65 - 0.009*V))
equations: V_t + 0.02*sum(S[i]*(S[i]*diff(V, S[i], 2) + V_S[i]), i, 1, N) = ((1 - recovery)*intensity + rate)*V
terminal: V = smallest(S[i], i, 1, N)
