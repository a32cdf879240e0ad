# Articulatory inversion by a jump Markov linear system with left-to-right phone models. Training
# needs a transcription of each utterance; inversion can do without.
system: phone_jmls
datamodule: mocha
model:
  states: 2
  prior_frames: 5
  acoustic_weight: 0.5
  method: imm-two-filter
data:
  front_end:
    window: 0.036
    shift: 0.018
trainer:
  max_epochs: 8
