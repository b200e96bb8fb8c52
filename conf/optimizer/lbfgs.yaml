name: lbfgs
step_factor: 1
iterations: 10  # per step, on one set of rows
history: 50
