# The neural hybrid on cepstra and Whisper's encoder: the most accurate. Needs the extra "ssl".
system: hybrid
datamodule: mocha
model:
  members: 5
  recurrent: true
  context: 4.0
  weight_decay: 0.2
  offset_weight: 0.25
  cepstral_weight: 0.25
  augmentation:
    stretch: 0.03
data:
  folds: 5 # each member leaves out another share of the texts, which calibrates the error bars
  batch_size: 4
  degradation:
    share: 0.25
    copies: 1
  front_end:
    window: 0.04
    shift: 0.02
    filters: 40
    cepstra: 32
    deltas: 0
  ssl:
    model: openai/whisper-small
    layers: [4, 6]
trainer:
  max_epochs: 50
  check_val_every_n_epoch: 5
