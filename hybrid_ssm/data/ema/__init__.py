"""Speech with articulography."""

from hybrid_ssm.lazy import exports

__all__, __getattr__ = exports(
    __name__, {"datamodule": ["MochaDataModule"], "toy_speech": ["write_corpus"]}
)
