# Two coefficients of a bistable front, from guesses that are three times off. The true ones are D = 0.01 and r = 10.
# The data are synthetic: the exact solution at 100 random points, plus normal noise of deviation 0.01.
domain: {x: [0, 1.5]}
time: [0, 4]
parameters: {width: sqrt(0.002), speed: sqrt(0.2)/4}
unknowns: {D: 0.03, r: 30}
equations: u_t = D*u_xx + r*u*(1 - u)*(u - 0.25)
initial: u = 1/(1 + exp((x - 0.5)/width))
boundary: {x_min: u = 1, x_max: u = 0}
data: front_from_data.csv
exact: u = 1/(1 + exp((x - 0.5 - speed*t)/width))
