format: 3
system: dpcm
datamodule: audio
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 2
  num_sanity_val_steps: 0
  log_every_n_steps: 1
model:
  excitation_order: 2
  modes: 4
  order: 4
  frame: 0.01
  floor: 0.0001
  caution: 1.0
  channel_noise: 1.0
data:
  root: corpus
  test: null
  val: null
  held_out: 0.1
  rate: 8000
  batch_size: 16
  num_workers: 0
  audio_channel: null
  exclude: null
  group: text
