# The Belousov-Zhabotinsky reaction, after Field and Noyes: a relaxation oscillation over five orders of magnitude.
time: [0, 360]
fields: [a, b, c]
equations:
  - a_t = 77.27*(b + a*(1 - 8.375e-6*a - b))
  - b_t = (c - (1 + a)*b)/77.27
  - c_t = 0.161*(a - c)
initial: [a = 1, b = 2, c = 3]
