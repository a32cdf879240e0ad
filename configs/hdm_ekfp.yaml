# The hidden dynamic model by an EKF over its parameters. Without data.root, on synthetic tokens.
system: hdm_ekf
datamodule: hdm
model:
  form: carried
