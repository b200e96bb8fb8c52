# Merton's problem: which share of the wealth w to hold in stocks, and at which rate to spend it, over ten years.
domain: {w: [0, inf]}
focus: {w: [0.5, 2]}
time: [0, 10]
fields: [V]
parameters: {r: 0.02, premium: 0.05, sigma: 0.2, rho: 0.03, nu: (rho + 2*r + (premium/sigma)^2/3)/3}
controls: {stocks: [-inf, inf], spending: [0, inf]}
definitions:
  utility(c): -1/(2*c^2)
  change: (r + stocks*premium - spending)*w*V_w + (stocks*sigma*w)^2*V_ww/2
equations: V_t + maximum(change + utility(spending*w), stocks, spending) = rho*V
terminal: V = utility(w)
exact: V = utility(w)*((1 + (nu - 1)*exp(-nu*(10 - t)))/nu)^3
