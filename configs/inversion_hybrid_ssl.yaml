# The neural hybrid on cepstra and wav2vec2 features: the most accurate. Needs the extra "ssl".
system: hybrid
datamodule: mocha
model:
  members: 1
data:
  held_out: 0.15 # error bars calibrated on a single text are off by up to 5 points
  batch_size: 4
  front_end:
    window: 0.04
    shift: 0.02
    filters: 40
    cepstra: 20
    deltas: 0
  ssl:
    model: facebook/wav2vec2-base-960h
    layers: [2, 4]
trainer:
  max_epochs: 35
