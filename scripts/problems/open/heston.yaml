# Heston's model of a call, in the price S and the variance v.
domain: {S: [0, inf], v: [0, inf]}
focus: {S: [70, 130], v: [0.01, 0.16]}
time: [0, 1]
fields: [V]
parameters: {strike: 100, rate: 0.03, reversion: 2, level: 0.04, eta: 0.5, rho: -0.7}
equations: V_t + v*(S^2*V_SS + 2*rho*eta*S*V_Sv + eta^2*V_vv)/2 + rate*(S*V_S - V) + reversion*(level - v)*V_v = 0
terminal: V = max(S - strike, 0)
