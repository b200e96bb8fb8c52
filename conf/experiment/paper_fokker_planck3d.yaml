# @package _global_
defaults:
  - override /sampler: paper
  - override /optimizer: adam
  - override /network: paper
  - override /budget: paper_fokker_planck3d

experiment: paper_fokker_planck3d
sampler:
  neumann_weight: 0
optimizer:
  lr: 1.0e-3
  final_lr: 1.0e-5
trainer:
  precision: 32-true
