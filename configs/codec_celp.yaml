# CELP with switched prediction and a codebook that is trained through the synthesis filter.
system: celp
datamodule: audio
