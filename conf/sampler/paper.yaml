# Fixed time slices; particles carried by the residual. Nothing is added to the paper.
name: paper
moving: true
neumann_weight: 0
potential_lr: 1.0e-3
