# Articulatory inversion by a jump Markov linear system with learned modes. Needs no transcription.
system: jmls
datamodule: mocha
model:
  modes: 64
  ensemble: 6
  prior_frames: 8
  acoustic_weight: 0.7
  method: imm-two-filter
data:
  front_end:
    window: 0.036
    shift: 0.018
trainer:
  max_epochs: 6
