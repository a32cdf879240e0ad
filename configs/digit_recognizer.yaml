# Connected digits by whole-word HMMs. Aurora2's complex back end is
# --model.gaussians 20 --model.silence_gaussians 36 --trainer.max_epochs 24.
system: digit_recognizer
datamodule: aurora2
trainer:
  check_val_every_n_epoch: 2
