# A linear system with a drive term, learned by EM. Without --data.root: Deng and Shen's simulation.
system: lds
datamodule: series
