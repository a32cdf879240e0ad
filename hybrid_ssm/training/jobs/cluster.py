"""The processes of a run: who starts them, how many there are, and that they do the same job."""

import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import ClusterEnvironment
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from hybrid_ssm.errors import InputError
from hybrid_ssm.training.datamodules import Divided
from hybrid_ssm.training.jobs.stopping import abandon

_WAIT = 30  # seconds, for tasks that srun has not started and that may not exist
_INTERACTIVE_STEPS = 0xFFFFFFF0  # from here on, SLURM's ids stand for a shell or a batch script
_LOST = re.compile(r"(?i)connection (was likely )?(closed|reset)|broken pipe|remote process exited")


def processes(devices: Any, nodes: int) -> tuple[dict[str, int], ClusterEnvironment | None]:
    """The counts that a launcher has decided on, and the environment if Lightning's will not do."""
    if TorchElasticEnvironment.detect():
        world, local = (int(os.environ[name]) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
        if local * int(os.environ.get("GROUP_WORLD_SIZE", world // local)) != world:
            raise InputError("torchrun: give every machine the same --nproc-per-node")
        return _counts(devices, local, world // local), None
    if not SLURMEnvironment.detect():
        return {}, None

    tasks, machines = _slurm("STEP_NUM_TASKS", "NTASKS"), _slurm("STEP_NUM_NODES", "NNODES")
    by_srun = _slurm("STEP_ID", "STEPID", default=_INTERACTIVE_STEPS) < _INTERACTIVE_STEPS
    by_srun &= "SLURM_PTY_PORT" not in os.environ
    if tasks > 1 and by_srun:
        layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
        if tasks % machines or "," in layout:
            raise InputError(
                f"SLURM has spread {tasks} tasks unevenly over {machines} machines: "
                "set --nodes and --ntasks-per-node in place of --ntasks"
            )
        return _counts(devices, tasks // machines, machines), _Tasks()
    if tasks > 1 and tasks == _count(devices) * nodes:  # another launcher may set these variables
        return {}, _Tasks(doubtful=True)

    # The process is on its own, as in a batch script, and starts any others itself.
    if nodes > 1:
        raise InputError(
            f"trainer.num_nodes is {nodes}, but SLURM has started one task: "
            f"put srun --nodes {nodes} --ntasks-per-node {_count(devices) or 1} before the command"
        )
    remedy = f"put srun before the command, or set --trainer.devices {tasks}"
    if tasks > 1 and _slurm("PROCID", default=0):
        print(f"This task leaves the run to the first. To share it, {remedy}.", file=sys.stderr)
        sys.exit(0)
    if tasks > 1:
        warnings.warn(f"this is one of SLURM's {tasks} tasks; to use all, {remedy}", stacklevel=1)
    return {}, LightningEnvironment()


class Agreement(Callback):
    """Refuses processes that differ in what they were given, before any of them learns."""

    def __init__(self, **given: object) -> None:
        self.given = given

    def setup(self, trainer: Trainer, system: LightningModule, stage: str) -> None:
        if trainer.world_size == 1:
            return
        data = getattr(trainer, "datamodule", None)
        ours = self.given | {"corpus": isinstance(data, Divided) and data.identity()["splits"]}
        everyone: list[Any] = [None] * trainer.world_size
        torch.distributed.all_gather_object(everyone, ours)
        for rank, theirs in enumerate(everyone):
            for what in (key for key in ours if theirs[key] != everyone[0][key]):
                raise InputError(
                    f"process {rank} differs from the first in its {what}: all must run the same "
                    "command, and see the same files"
                )


@contextmanager
def together(trainer: Trainer, advice: str = "") -> Iterator[None]:
    """The loss of another process ends this one in one line."""
    try:
        yield
    except RuntimeError as error:
        if trainer.world_size == 1 or not _LOST.search(str(error)):
            raise
        raise InputError(f"another process of this run has ended. {advice}".strip()) from None


class _Tasks(SLURMEnvironment):
    """SLURM's tasks, once `processes` has checked them."""

    def __init__(self, doubtful: bool = False) -> None:
        # Lightning would requeue from the middle of an epoch, without its statistics so far.
        super().__init__(auto_requeue=False)
        self.doubtful = doubtful

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def world_size(self) -> int:
        return _slurm("STEP_NUM_TASKS", "NTASKS")

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Called just before the processes meet, for which torch would wait half an hour."""
        if self.doubtful and not self.global_rank():
            timer = threading.Timer(_WAIT, self._give_up)
            timer.daemon = True
            timer.start()

    def _give_up(self) -> None:
        if not torch.distributed.is_initialized():
            tasks = self.world_size()
            abandon(f"error: one of SLURM's {tasks} tasks runs: put srun before the command", 1)


def _slurm(*names: str, default: int = 1) -> int:
    """The first of these variables that is set to a number."""
    values = (os.environ.get(f"SLURM_{name}", "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), default)


def _count(devices: Any) -> int:
    """How many devices a setting names, or 0 if it leaves that to the machine."""
    if isinstance(devices, list):
        return len(devices)
    return int(devices) if str(devices).isdecimal() else 0


def _counts(devices: Any, local: int, machines: int) -> dict[str, int]:
    """A list of particular devices stays, if it has the right length."""
    return {"devices": devices if _count(devices) == local else local, "num_nodes": machines}
