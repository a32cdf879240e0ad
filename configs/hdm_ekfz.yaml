# The hidden dynamic model by an EKF over state and parameters. Without data.root, on synthetic tokens.
system: hdm_ekf
datamodule: hdm
