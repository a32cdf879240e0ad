# The hidden dynamic model by an EKF over its parameters. Without data.root, on synthetic tokens.
system: hdm_ekf
datamodule: hdm
model:
  known: []
  form: carried
trainer:
  max_epochs: 10
