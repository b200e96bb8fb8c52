# @package _global_
defaults:
  - override /sampler: paper
  - override /optimizer: adam_annealed
  - override /network: paper_burgers2d
  - override /budget: paper_burgers2d

experiment: paper_burgers2d
sampler:
  neumann_weight: 1.0e-4
  potential_lr: 3.0e-3
  potential_final_lr: 3.0e-5
trainer:
  precision: 32-true
