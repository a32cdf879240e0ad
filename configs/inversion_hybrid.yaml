# Articulatory inversion by the neural hybrid, on cepstra. Needs no transcription and no download.
system: hybrid
datamodule: mocha
trainer:
  check_val_every_n_epoch: 5
