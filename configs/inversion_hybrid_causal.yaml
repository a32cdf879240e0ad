# The neural hybrid for live audio: it filters, and looks 100 ms ahead.
system: hybrid
datamodule: mocha
model:
  members: 2
  look_ahead: 0.1
  context: 0.0
  weight_decay: 0.4
  offset_weight: 1.0
  augmentation:
    crop: 2.0
    stretch: 0.0
    dropout: 0.15
data:
  held_out: 0.15 # error bars calibrated on a single text are off by up to 5 points
  folds: 0
  degradation:
    share: 0.0
  front_end:
    cepstra: 20
    causal: true
trainer:
  max_epochs: 50
