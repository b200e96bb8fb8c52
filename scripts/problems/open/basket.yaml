# A call on the mean of N shares, whose volatilities run from 15% to 35% and which are all correlated alike.
domain: {S1..SN: [0, inf]}
focus: {S1..SN: [0.8, 1.2]}
time: [0, 1]
fields: [V]
parameters: {N: 5, rate: 0.05, rho: 0.4, rise: 0.2/(N - 1), base: 0.15 - rise}
definitions:
  noise: sum(sum(where(i == j, 1, rho)*(base + rise*i)*(base + rise*j)*S[i]*S[j]*diff(V, S[i], S[j]), j, 1, N), i, 1, N)
equations: V_t + noise/2 + rate*(sum(S[i]*V_S[i], i, 1, N) - V) = 0
terminal: V = max(sum(S[i], i, 1, N)/N - 1, 0)
