# A hot wall ignites a premixed gas, and a flame runs through it (one Arrhenius step, in the flame's own units).
domain: {x: [0, 30]}
time: [0, 20]
fields: [T, Y]
parameters: {Ze: 8, Le: 1.2, alpha: 0.8}
definitions:
  rate: Ze^2/(2*Le)*Y*exp(Ze*(T - 1)/(1 + alpha*(T - 1)))
equations:
  - T_t = T_xx + rate
  - Y_t = Y_xx/Le - rate
initial: [T = 0, Y = 1]
boundary:
  x_min: [T = 1.1*tanh(2*t), Y_x = 0]
  x_max: [T_x = 0, Y_x = 0]
