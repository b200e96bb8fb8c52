# A population by age, whose births and whose crowding depend on its total.
domain: {age: [0, 5]}
time: [0, 6]
fields: [n]
definitions:
  total: integral(n)
equations: n_t + n_age = -(0.4 + 0.25*total)*n
initial: n = 0.5*exp(-age)
boundary: {age_min: n = total/(1 - exp(-5)), age_max: free}
