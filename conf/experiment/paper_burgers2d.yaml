# @package _global_
defaults:
  - override /sampler: paper
  - override /optimizer: adam
  - override /network: paper
  - override /budget: paper_burgers2d

experiment: paper_burgers2d
sampler:
  neumann_weight: 1
optimizer:
  lr: 1.0e-3
  final_lr: 1.0e-5
trainer:
  precision: 32-true
