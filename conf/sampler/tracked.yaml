# Fresh rows at continuous times; particles carried by the solution, then corrected.
name: tracked
moving: true
velocity: true  # false leaves the moving to the corrector alone
resample: 0.5  # the share of rows drawn in proportion to the residual
corrector_moves: 8
births: true
adaptive_effort: true
neumann_weight: 0
