# Articulatory inversion by one global linear dynamic system, learned by maximum likelihood.
# --model.alpha 0.3 learns it with the prior of Özbek et al. instead.
system: jmls
datamodule: mocha
model:
  modes: 1
  ensemble: 1
  prior_frames: 0
  acoustic_weight: 0.5
  method: imm-smoother
trainer:
  max_epochs: 1  # with one mode nothing is hidden
