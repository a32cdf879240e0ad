"""Lightning's trainer, as the commands use it."""

import sys
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, Timer, TQDMProgressBar
from lightning.pytorch.plugins import CheckpointIO, ClusterEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import require
from hybrid_ssm.training.devices import needs_float64, require_suitable
from hybrid_ssm.training.jobs.cluster import processes
from hybrid_ssm.training.jobs.console import Console
from hybrid_ssm.training.jobs.saving import AtomicCheckpointIO
from hybrid_ssm.training.jobs.stopping import stop_with
from hybrid_ssm.training.system import System

_STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false")


def make_trainer(system: LightningModule, given: dict[str, Any], callbacks: list[Any]) -> Trainer:
    """The trainer of these settings, with ``callbacks`` besides their own."""
    settings, strategy, plugins = dict(given), given["strategy"], _listed(given["plugins"])
    require(_is_supported(strategy), "trainer.strategy", "auto or ddp", strategy)
    if not _has(plugins, ClusterEnvironment):
        counts, environment = processes(settings["devices"], settings["num_nodes"])
        settings, plugins = settings | counts, plugins + _listed(environment)
    if not _has(plugins, CheckpointIO):
        plugins.append(AtomicCheckpointIO())
    if strategy == "auto" and settings["num_nodes"] > 1:
        settings["strategy"] = "ddp"
    on_apple = settings["accelerator"] == "auto" and MPSAccelerator.is_available()
    if on_apple and isinstance(system, System) and needs_float64(system):
        settings["accelerator"] = "cpu"
    callbacks = [*_listed(settings["callbacks"]), *callbacks, Console()]
    wants_bar = settings["enable_progress_bar"] is not False and sys.stdout.isatty()
    if wants_bar and not _has(callbacks, ProgressBar):
        callbacks.append(TQDMProgressBar())
    settings |= {
        "callbacks": callbacks,
        "plugins": plugins,
        "enable_progress_bar": _has(callbacks, ProgressBar),
        "enable_model_summary": bool(settings["enable_model_summary"]),
        # Lightning would add checkpoints of its own.
        "enable_checkpointing": _has(callbacks, Checkpoint),
    }
    try:
        if limit := settings.pop("max_time"):
            callbacks.append(Timer(limit, interval="epoch"))
        trainer = Trainer(**settings)
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        raise InputError(f"trainer: {' '.join(str(error).split())}") from None
    if isinstance(system, System):
        require_suitable(system, trainer)
    # Lightning's handler of SIGTERM broadcasts, while the other processes are anywhere else.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    stop_with(trainer.strategy.launcher)
    return trainer


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value] * (value is not None)


def _has(objects: list[Any], kind: type) -> bool:
    return any(isinstance(each, kind) for each in objects)


def _is_supported(strategy: Any) -> bool:
    """Whether every process runs the whole command, and holds the whole model."""
    if isinstance(strategy, DDPStrategy):
        return type(strategy) is DDPStrategy and strategy._start_method == "popen"
    return strategy in _STRATEGIES or isinstance(strategy, SingleDeviceStrategy)
