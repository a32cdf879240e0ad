"""The classes that configs and checkpoints name.

A config is its user's own program, and may name any class by its import path. A checkpoint is
data: it opens only as a shipped system, an installed one, or a class that the user names.
"""

import sys
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import suggestion

ENTRY_POINT = "hybrid_ssm.systems"

SHIPPED = {
    "system": {
        "celp": "tasks.coding.system.CELP",
        "digit_recognizer": "tasks.robust_asr.recognition.system.DigitRecognizer",
        "dpcm": "tasks.coding.system.DPCM",
        "enhancer": "tasks.robust_asr.enhancement.system.Enhancer",
        "hdm_ekf": "tasks.hdm.learners.ekf.HDMEKF",
        "hdm_em": "tasks.hdm.learners.em.HDMEM",
        "hdm_gauss_newton": "tasks.hdm.learners.gauss_newton.HDMGaussNewton",
        "hybrid": "tasks.inversion.hybrid.system.Hybrid",
        "jmls": "tasks.inversion.jmls.system.JMLS",
        "lds": "tasks.lds.system.LDS",
        "phone_jmls": "tasks.inversion.jmls.phone_system.PhoneJMLS",
        "vocoder": "tasks.coding.system.Vocoder",
    },
    "datamodule": {
        "audio": "data.audio.datamodule.AudioDataModule",
        "aurora2": "data.aurora2.datamodule.Aurora2DataModule",
        "hdm": "data.hdm.datamodule.HDMDataModule",
        "mocha": "data.ema.datamodule.MochaDataModule",
        "series": "data.series.datamodule.SeriesDataModule",
    },
    # Each system's ``model_type``, for the commands that must not wait for Lightning.
    "model": {
        "celp": "tasks.coding.celp.CELPCoder",
        "digit_recognizer": "tasks.robust_asr.recognition.model.RecognizerModel",
        "dpcm": "tasks.coding.dpcm.DPCMCoder",
        "enhancer": "tasks.robust_asr.enhancement.model.EnhancerModel",
        "hdm_ekf": "tasks.hdm.model.HDMModel",
        "hdm_em": "tasks.hdm.model.HDMModel",
        "hdm_gauss_newton": "tasks.hdm.model.HDMModel",
        "hybrid": "tasks.inversion.hybrid.model.HybridModel",
        "jmls": "tasks.inversion.jmls.model.JMLSModel",
        "phone_jmls": "tasks.inversion.jmls.phone_model.PhoneModel",
        "vocoder": "tasks.coding.vocoder.PulseCoder",
    },
}


def shipped(kind: str, name: str) -> Any:
    """The shipped class of this name, or None."""
    path = SHIPPED[kind].get(name)
    return _import(f"hybrid_ssm.{path}") if path else None


def installed_system(name: str, path: str = "") -> Any:
    """The system that a package has registered under this name or for this class, or None."""
    for entry in entry_points(group=ENTRY_POINT):
        same_package = entry.module.partition(".")[0] == path.partition(".")[0]
        if entry.name == name or (same_package and entry.attr == path.rpartition(".")[2]):
            return entry.load()
    return None


def find_class(kind: str, name: str) -> Any:
    """The system or datamodule that a user names, by its own name or by its import path."""
    from lightning import LightningDataModule, LightningModule

    if "." in (name := str(name).replace(":", ".")):
        search_working_directory()
        cls = _import(name)
    else:
        cls = shipped(kind, name) or (installed_system(name) if kind == "system" else None)
    if cls is None:
        raise InputError(
            f"there is no {kind} named {name!r}; {suggestion(name, list(SHIPPED[kind]))} "
            "(one of your own goes by its import path, such as mine.MyClass)"
        )
    base = LightningModule if kind == "system" else LightningDataModule
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise InputError(f"{kind}: {name} is not a {base.__name__}")
    return cls


def search_working_directory() -> None:
    """Let import paths reach its files, without letting them hide an installed package."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def class_path(cls: type) -> str:
    """The import path of a class."""
    return f"{cls.__module__}.{cls.__qualname__}"


def name_of(cls: type) -> str:
    """What a config calls this system or datamodule."""
    path = class_path(cls)
    names = {f"hybrid_ssm.{p}": name for kind in SHIPPED.values() for name, p in kind.items()}
    return names.get(path, path)


def _import(path: str) -> Any:
    name, _, attribute = path.rpartition(".")
    if not all(part.isidentifier() for part in path.split(".")):
        raise InputError(f"{path}: not an import path, such as mine.MyClass")
    try:
        module = import_module(name)
    except ModuleNotFoundError as error:
        where = "is not installed, nor in the working directory"
        raise InputError(f"{path}: the module {error.name} {where}") from None
    if not hasattr(module, attribute):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{path}: {name} has no {attribute}; {suggestion(attribute, classes)}")
    return getattr(module, attribute)
