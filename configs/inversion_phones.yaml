# Articulatory inversion by a jump Markov linear system with left-to-right phone models. Training
# needs a transcription of each utterance; inversion can do without.
system: phone_jmls
datamodule: mocha
