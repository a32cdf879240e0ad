"""The parts of models, as torch.nn.Modules."""
