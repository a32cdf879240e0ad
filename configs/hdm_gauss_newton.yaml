# The hidden dynamic model by Levenberg-Marquardt. Without data.root, on synthetic tokens.
system: hdm_gauss_newton
datamodule: hdm
