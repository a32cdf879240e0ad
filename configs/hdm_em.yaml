# The hidden dynamic model by EM. Without data.root, on synthetic tokens.
system: hdm_em
datamodule: hdm
