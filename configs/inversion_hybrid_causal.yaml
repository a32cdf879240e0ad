# The neural hybrid for live audio: it filters, and looks 100 ms ahead.
system: hybrid
datamodule: mocha
model:
  members: 2
  look_ahead: 0.1
data:
  held_out: 0.15 # error bars calibrated on a single text are off by up to 5 points
  batch_size: 4
  front_end:
    window: 0.04
    shift: 0.02
    filters: 40
    cepstra: 20
    deltas: 0
    causal: true
trainer:
  max_epochs: 50
