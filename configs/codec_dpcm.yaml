# DPCM with switched prediction: the modes go through a noisy channel, the prediction error beside it.
system: dpcm
datamodule: audio
