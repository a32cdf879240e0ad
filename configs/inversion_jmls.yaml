# Articulatory inversion by a jump Markov linear system with learned modes. Needs no transcription.
system: jmls
datamodule: mocha
