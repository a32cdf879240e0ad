"""A plain folder of audio."""

from hybrid_ssm.lazy import exports

__all__, __getattr__ = exports(__name__, {"datamodule": ["AudioDataModule"]})
