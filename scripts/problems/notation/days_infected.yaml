# An epidemic by the days a since infection. The first cases make a jump, which moves up through the days.
domain: {a: [0, 30]}
time: [0, 30]
fields: [S, I]
definitions:
  new_cases: 0.6*S*integral(I)
equations:
  - S_t = -new_cases
  - I_t + I_a = -0.3*I
initial: [S = 0.99, I = 0.003*exp(-0.3*a)]
boundary: {a_min: I = new_cases, a_max: free}
