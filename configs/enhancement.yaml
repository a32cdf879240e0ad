# Noise-robust features: a model of clean speech with a Kalman filter for each component.
system: enhancer
datamodule: aurora2
model:
  components: 128
  order: 1
  voices: 1
  cleaning:
    noise: quietest
    bounded: true
    fall_back: true
trainer:
  max_epochs: 8
  check_val_every_n_epoch: 4
