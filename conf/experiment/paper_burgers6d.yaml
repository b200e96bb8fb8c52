# @package _global_
defaults:
  - override /sampler: paper
  - override /optimizer: adam_annealed
  - override /network: paper_burgers6d
  - override /budget: paper_burgers6d

experiment: paper_burgers6d
sampler:
  neumann_weight: 1.0e-4
  potential_lr: 3.0e-3
  potential_final_lr: 3.0e-5
optimizer:
  restart_lr: 1.0e-3
trainer:
  precision: 32-true
