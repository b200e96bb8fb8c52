# docs/configuration.md explains every key.
defaults:
  - _self_
  - method: pmsm
  - sampler: tracked
  - optimizer: gauss_newton
  - optimizer@refinement: null
  - network: small
  - budget: standard
  - logger: csv
  - experiment: null

seed: 0
tolerance: null
pilot: true
weak_rows: true
compile: false
always_share: false
figures: true
progress: true
checkpoint_seconds: 30

# Any of Lightning's Trainer flags can be added here.
trainer:
  accelerator: cpu
  devices: 1
  precision: 64-true
  log_every_n_steps: 10
