# The hidden dynamic model by EM. Without data.root, on synthetic tokens.
system: hdm_em
datamodule: hdm
model:
  known: []
  anneal: 0.92
trainer:
  max_epochs: 60
