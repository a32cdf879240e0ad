"""Articulatory inversion: from audio to the positions of the tongue and lips."""

from hybrid_ssm.lazy import exports

__all__, __getattr__ = exports(
    __name__,
    {
        "hybrid.system": ["Hybrid"],
        "jmls.phone_system": ["PhoneJMLS"],
        "jmls.system": ["JMLS"],
        "system": ["Inverter"],
    },
)
