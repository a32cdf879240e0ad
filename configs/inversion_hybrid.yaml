# Articulatory inversion by the neural hybrid, on cepstra. Needs no transcription and no download.
system: hybrid
datamodule: mocha
model:
  members: 5
  context: 4.0
  weight_decay: 0.2
  offset_weight: 0.2
  augmentation:
    crop: 3.0
    stretch: 0.03
    dropout: 0.05
data:
  folds: 5 # each member leaves out another share of the texts, which calibrates the error bars
  batch_size: 4
  degradation:
    share: 0.4
  front_end:
    window: 0.04
    shift: 0.02
    filters: 40
    cepstra: 32
    deltas: 0
trainer:
  max_epochs: 100
  check_val_every_n_epoch: 5
