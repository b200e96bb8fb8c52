# Kermack and McKendrick's SIR model for a city with ten first cases. Time is in days.
time: [0, 150]
fields: [S, I, R]
parameters: {N: 7900010, beta: 0.5, gamma: 0.33}
equations: [S_t = -beta*S*I/N, I_t = beta*S*I/N - gamma*I, R_t = gamma*I]
initial: [S = N - 10, I = 10, R = 0]
