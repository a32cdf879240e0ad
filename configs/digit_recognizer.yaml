# Connected digits by whole-word HMMs. Aurora2's complex back end is
# --model.gaussians 20 --model.silence_gaussians 36 --trainer.max_epochs 24.
system: digit_recognizer
datamodule: aurora2
model:
  states: 16
  gaussians: 6
  silence_gaussians: 12
trainer:
  max_epochs: 16
  check_val_every_n_epoch: 2
