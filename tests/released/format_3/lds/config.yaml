format: 3
system: lds
datamodule: series
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 2
  num_sanity_val_steps: 0
  log_every_n_steps: 1
model:
  states: null
  start: null
  frozen:
  - d
  - m0
  - P0
  shared: []
  blocks: null
  floor: 1.0e-09
  patience: 5
data:
  root: corpus/runs.npz
  test: null
  val: null
  held_out: 0.1
  simulation:
    runs:
    - 40
    - 50
    - 60
    observed: false
    seed: 0
  batch_size: 3
  num_workers: 0
  group: text
  time: null
  states: null
  channels: null
  missing: null
