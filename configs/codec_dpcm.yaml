# DPCM with switched prediction: the modes go through a noisy channel, the prediction error beside it.
system: dpcm
datamodule: audio
model:
  modes: 16
  order: 10
data:
  rate: 8000
trainer:
  max_epochs: 5
