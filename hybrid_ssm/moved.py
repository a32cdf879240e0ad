"""Import paths of earlier releases. Each is the same module as the one that took its place."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "data.mocha": "data.ema.datamodule",
    "systems": None,  # a package that held only the following
    "systems.base": "training.system",
    "systems.celp": "tasks.coding.system",
    "systems.cepstral": "tasks.robust_asr.cepstral",
    "systems.checkpoint": "training.checkpoint",
    "systems.codec": "tasks.coding.system",
    "systems.digit_recognizer": "tasks.robust_asr.recognition.system",
    "systems.dpcm": "tasks.coding.system",
    "systems.em": "training.em",
    "systems.enhancer": "tasks.robust_asr.enhancement.system",
    "systems.hdm": "tasks.hdm.system",
    "systems.hdm_ekf": "tasks.hdm.learners.ekf",
    "systems.hdm_em": "tasks.hdm.learners.em",
    "systems.hdm_gauss_newton": "tasks.hdm.learners.gauss_newton",
    "systems.hybrid": "tasks.inversion.hybrid.system",
    "systems.inverter": "tasks.inversion.system",
    "systems.jmls": "tasks.inversion.jmls.system",
    "systems.lds": "tasks.lds.system",
    "systems.message": "tasks.coding.message",
    "systems.phone_jmls": "tasks.inversion.jmls.phone_system",
    "systems.recursive": "training.recursive",
    "systems.stream": "tasks.inversion.hybrid.stream",
    "systems.vocoder": "tasks.coding.system",
}


class MovedModules:
    """Finds and loads the modules of `MOVED`, from its place on ``sys.meta_path``."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != __package__ or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=MOVED[old] is None)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED[module.__name__.partition(".")[2]]:
            sys.modules[module.__name__] = import_module(f"{__package__}.{new}")
