# Fresh rows at continuous times; particles carried by the solution, then corrected.
name: tracked
moving: true
resample: 0.5  # the share of rows drawn in proportion to the residual
corrector_moves: 20
births: true
adaptive_effort: true
neumann_weight: 0
