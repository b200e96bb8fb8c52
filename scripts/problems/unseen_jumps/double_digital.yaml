# An option that pays 1 if two independent prices both end above 100.
domain: {a: [0, 300], b: [0, 300]}
time: [0, 1]
fields: [V]
parameters: {r: 0.03}
equations: V_t + (0.2*a)^2/2*V_aa + (0.3*b)^2/2*V_bb + r*(a*V_a + b*V_b - V) = 0
terminal: V = (a > 100)*(b > 100)
boundary: {a_min: V = 0, b_min: V = 0, a_max: V_a = 0, b_max: V_b = 0}
