# Noise-robust features: a model of clean speech with a Kalman filter for each component,
# and a small network that keeps them from erasing what they do not know.
system: enhancer
datamodule: aurora2
trainer:
  check_val_every_n_epoch: 4
