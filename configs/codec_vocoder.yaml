# A switched-prediction vocoder: the mode carries the spectrum and the voicing.
system: vocoder
datamodule: audio
