# A call on whichever of N independent shares does best. They yield 10%, and money 5%.
domain: {S1..SN: [0, inf]}
focus: {S1..SN: 100}
time: [0, 3]
fields: [V]
parameters: {N: 20, sigma: 0.2}
equations: V_t + sum((sigma*S[i])^2*diff(V, S[i], 2)/2 - 0.05*S[i]*V_S[i], i, 1, N) = 0.05*V
terminal: V = max(largest(S[i], i, 1, N) - 100, 0)
