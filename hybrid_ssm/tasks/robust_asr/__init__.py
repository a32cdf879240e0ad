"""Speech in noise: an enhancer, and a recogniser that measures it."""

from hybrid_ssm.lazy import exports

__all__, __getattr__ = exports(
    __name__, {"enhancement.system": ["Enhancer"], "recognition.system": ["DigitRecognizer"]}
)
