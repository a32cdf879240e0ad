"""Speech coders that switch among linear predictors."""

from hybrid_ssm.lazy import exports

__all__, __getattr__ = exports(__name__, {"system": ["CELP", "DPCM", "Vocoder"]})
