# CELP with switched prediction and a codebook that is trained through the synthesis filter.
system: celp
datamodule: audio
model:
  modes: 16
  order: 10
  codewords: 128
data:
  rate: 8000
trainer:
  max_epochs: 4
