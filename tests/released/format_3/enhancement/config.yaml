format: 3
system: enhancer
datamodule: aurora2
seed_everything: 0
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 2
  check_val_every_n_epoch: 4
  num_sanity_val_steps: 0
  log_every_n_steps: 1
model:
  components: 5
  order: 1
  prior_frames: 20.0
  floor: 0.0001
  cleaning:
    method: steady
    smooth: true
    weights: chain
    noise: em
    channel: true
    passes: 3
    fall_back: true
  network_steps: 3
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
