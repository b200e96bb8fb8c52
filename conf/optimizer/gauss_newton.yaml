name: gauss_newton
step_factor: 1
damping: 1.0e-2  # at the start; it adapts
momentum: 0.95  # in the refinement, and half of it before
geodesic: true
