# The value of a European call, which is known at expiry.
domain: {S: [0, 300]}
time: [0, 1]
fields: [V]
parameters: {strike: 100, rate: 0.05, volatility: 0.2}
equations: V_t + (volatility*S)^2/2*V_SS + rate*S*V_S = rate*V
terminal: V = max(S - strike, 0)
boundary: {S_min: V = 0, S_max: V = S - strike*exp(rate*(t - 1))}
