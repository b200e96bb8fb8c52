name: adam
step_factor: 10  # Adam steps for each step that a budget counts
lr: 3.0e-3
final_lr: 3.0e-5  # reached as the refinement ends
batch_size: null  # points per loss term; null is the full batch
