# A switched-prediction vocoder: the mode carries the spectrum and the voicing.
system: vocoder
datamodule: audio
model:
  modes: 16
  order: 10
data:
  rate: 8000
trainer:
  max_epochs: 5
