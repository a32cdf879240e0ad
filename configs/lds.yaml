# A linear system with a drive term, learned by EM. Without --data.root: Deng and Shen's simulation.
system: lds
datamodule: series
model:
  frozen: [d, m0, P0]  # the paper learns F, u, Q, H and R
  patience: 5
trainer:
  max_epochs: 300
