# Adam for a front that is a thousand times thinner than the box. docs/paper.md has the reasons.
name: adam
step_factor: 10
lr: 1.0e-2
restart_lr: 3.0e-3  # every later phase starts here
final_lr: 1.0e-5  # and every phase ends here
beta2: 0.9
batch_size: 256
importance: 0.7
