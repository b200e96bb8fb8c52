# The most profitable fishing along a coast with deadly ends: the stock n runs forward, and its shadow price p backward.
domain: {x: [0, 1]}
time: [0, 4]
fields: [n, p]
parameters: {D: 0.02, r: 2, cost: 0.3}
definitions:
  effort: n*max(1 - p, 0)/cost
equations:
  - n_t = D*n_xx + r*n*(1 - n) - effort*n
  - -p_t = D*p_xx + r*(1 - 2*n)*p + effort*(1 - p)
initial: n = 0.8*sin(pi*x)
terminal: p = 0
boundary: [n = 0, p = 0]
