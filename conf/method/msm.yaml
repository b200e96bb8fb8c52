name: msm
iterations: 5  # each adds an equal share of the particles
