# The hidden dynamic model of one talker's formants, by EM. data.root is a folder of labelled audio.
system: hdm_em
datamodule: hdm
model:
  per_phone: true
  anneal: 1.0
  variances:
    phi: 1.0e-4  # a time constant near 1 would put its target far beyond any formant
data:
  resonances: true
  front_end: {deltas: 1}
trainer:
  max_epochs: 10
