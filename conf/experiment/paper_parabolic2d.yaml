# @package _global_
defaults:
  - override /sampler: paper
  - override /optimizer: adam_annealed
  - override /network: paper_parabolic2d
  - override /budget: paper_parabolic2d

experiment: paper_parabolic2d
sampler:
  neumann_weight: 0
  potential_lr: 3.0e-3
  potential_final_lr: 3.0e-5
optimizer:
  restart_lr: 2.0e-3
  beta2: 0.99
trainer:
  precision: 32-true
