# Two reactants diffuse into each other. Their product starts at zero, and forms on a front that drifts.
domain: {x: [-1, 1]}
time: [0, 10]
fields: [a, b, c]
equations:
  - a_t = 0.02*a_xx - 50*a*b
  - b_t = 0.005*b_xx - 50*a*b
  - c_t = 0.001*c_xx + 50*a*b
initial: [a = sigmoid(-40*(x + 0.2)), b = 0.5*sigmoid(40*(x - 0.1)), c = 0]
boundary: {all: [a_x = 0, b_x = 0, c_x = 0]}
