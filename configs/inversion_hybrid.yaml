# Articulatory inversion by the neural hybrid, on cepstra. Needs no transcription and no download.
system: hybrid
datamodule: mocha
model:
  members: 2
data:
  held_out: 0.15 # error bars calibrated on a single text are off by up to 5 points
  batch_size: 4
  front_end:
    window: 0.04
    shift: 0.02
    filters: 40
    cepstra: 20
    deltas: 0
trainer:
  max_epochs: 50
