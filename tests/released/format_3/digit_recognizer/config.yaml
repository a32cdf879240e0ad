format: 3
system: digit_recognizer
datamodule: aurora2
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 2
  check_val_every_n_epoch: 2
  num_sanity_val_steps: 0
  log_every_n_steps: 1
model:
  states: 4
  gaussians: 2
  silence_gaussians: 2
  floor: 0.2
  penalty: 60.0
  enhancer: null
data:
  root: corpus
  training: clean
  test: null
  val: null
  held_out: 0.05
  noise: null
  snrs:
  - 20
  - 15
  - 10
  - 5
  - 0
  front_end:
    rate: 8000
    spectrum: magnitude
  byte_order: null
  batch_size: 32
  num_workers: 0
  audio_channel: null
  group: utterance
