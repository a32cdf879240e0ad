# The neural hybrid on cepstra and Whisper's encoder: the most accurate. Needs the extra "ssl".
system: hybrid
datamodule: mocha
model:
  offset_weight: 0.25
  augmentation:
    crop: 2.0
    dropout: 0.15
data:
  degradation:
    share: 0.25
    copies: 1
  ssl:
    model: openai/whisper-small
    layers: [4, 6]
trainer:
  max_epochs: 50
  check_val_every_n_epoch: 5
