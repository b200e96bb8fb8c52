# @package _global_
defaults:
  - override /sampler: paper
  - override /optimizer: adam_annealed
  - override /network: paper_fokker_planck3d
  - override /budget: paper_fokker_planck3d

experiment: paper_fokker_planck3d
sampler:
  neumann_weight: 0
  potential_lr: 3.0e-3
  potential_final_lr: 3.0e-5
optimizer:
  lr: 3.0e-2
  final_lr: 2.0e-4
  beta2: 0.99
trainer:
  precision: 32-true
