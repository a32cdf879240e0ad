"""The systems and datamodules that configs and checkpoints name."""

from importlib import import_module
from typing import Any

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import suggestion

SHIPPED = {
    "system": {
        "celp": "tasks.coding.celp:CELP",
        "digit_recognizer": "tasks.robust_asr.recognition.system:DigitRecognizer",
        "dpcm": "tasks.coding.dpcm:DPCM",
        "enhancer": "tasks.robust_asr.enhancement.system:Enhancer",
        "hdm_ekf": "tasks.hdm.learners.ekf:HDMEKF",
        "hdm_em": "tasks.hdm.learners.em:HDMEM",
        "hdm_gauss_newton": "tasks.hdm.learners.gauss_newton:HDMGaussNewton",
        "hybrid": "tasks.inversion.hybrid.system:Hybrid",
        "jmls": "tasks.inversion.jmls.system:JMLS",
        "lds": "tasks.lds.system:LDS",
        "phone_jmls": "tasks.inversion.jmls.phone_system:PhoneJMLS",
        "vocoder": "tasks.coding.vocoder:Vocoder",
    },
    "datamodule": {
        "audio": "data.audio.datamodule:AudioDataModule",
        "aurora2": "data.aurora2.datamodule:Aurora2DataModule",
        "hdm": "data.hdm.datamodule:HDMDataModule",
        "mocha": "data.ema.datamodule:MochaDataModule",
        "series": "data.series.datamodule:SeriesDataModule",
    },
}


def find_class(kind: str, name: str) -> Any:
    """The shipped system or datamodule of this name."""
    defined = import_module("hybrid_ssm.training.system").System.__subclasses__()
    for cls in defined:
        defined += cls.__subclasses__()
        if kind == "system" and name and vars(cls).get("name") == name:
            return cls
    if name not in SHIPPED[kind]:
        known = list(SHIPPED[kind])
        raise InputError(f"there is no {kind} named {name!r}; {suggestion(str(name), known)}")
    module, _, cls = SHIPPED[kind][name].partition(":")
    return getattr(import_module(f"hybrid_ssm.{module}"), cls)
