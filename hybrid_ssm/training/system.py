"""The Lightning plumbing that every system shares."""

import math
import warnings
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchmetrics import Metric

from hybrid_ssm.errors import InputError, NumericalError, naming
from hybrid_ssm.settings import arguments_of, plain, require
from hybrid_ssm.training.catalogue import class_path, identity_of, name_of
from hybrid_ssm.training.checkpoint import FORMAT_VERSION, load, require_system, storable
from hybrid_ssm.training.model import Model
from hybrid_ssm.training.totals import Totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Batch = Any  # whatever the DataLoader gives; the shipped datamodules give dicts

_SAMPLE_BATCHES = 16  # that `initialise` sees of a plain DataLoader


class System(LightningModule):
    """A model with its training and its scoring. Every hook is optional.

    The constructor's arguments are the settings, which a checkpoint keeps. Tensors whose sizes
    depend on the data are made in `build`.

    Args:
        patience: stop when ``monitor`` has not improved for this many validations, and go back to
            the best parameters; 0 never stops.
    """

    name: ClassVar[str] = "System"  # in checkpoints; by default the class's own
    model_type: ClassVar[type[Model] | None] = None  # what `build` makes ``trained`` of
    needs: ClassVar[Any] = None  # the type of the description that a datamodule has to give
    monitor: ClassVar[str] = ""  # the validation score that should fall; "-score" should rise
    sample_frames: ClassVar[int] = 60_000  # what `initialise` gets to see
    figure_interval: ClassVar[int] = 5  # epochs between figures

    trained: Any
    metric: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__)

    def __init__(self, patience: int = 0) -> None:
        super().__init__()
        require(patience >= 0, "patience", "0 or more", patience)
        with warnings.catch_warnings(action="ignore"):  # of modules, which we do not store
            self.save_hyperparameters(logger=False)
        self.settings = arguments_of(self, self.hparams)
        self.patience = patience
        self.description: Any = {}
        self.data: dict[str, Any] = {}  # the name and settings of the datamodule it learned from
        self.progress: dict[str, Any] = {}  # what resuming needs; empty until training starts
        self.scores: dict[str, float] = {}  # the latest of everything reported
        self.init: Path | None = None  # a checkpoint that training starts from
        self._built, self._assessed = False, Totals()
        self.register_load_state_dict_pre_hook(_respell)

    def build(self, description: Any) -> None:
        """Make the parameters, for the data that a datamodule's ``describe`` tells of."""
        if self.model_type:
            self.trained = self.model_type.from_settings(description, self.settings)

    def check(self, datamodule: Any) -> None:
        """Raise one `InputError` that names every utterance which this system cannot use."""

    def initialise(self, sample: list[Batch]) -> None:
        """Set the starting point from some of the training batches.

        Those of a shipped datamodule hold one utterance each.
        """

    def take_over(self, source: Any) -> None:
        """Start from the trained system that ``init`` holds, after `initialise`.

        By default all of its state is copied, so the two must have the same shapes.
        """
        try:
            self.load_state_dict(source.state_dict())
        except RuntimeError:
            raise InputError("its parameters do not fit this model and these data") from None

    def assess(self, batch: Batch) -> Mapping[str, Tensor | float] | None:
        """Score a validation or test batch, in either of two ways.

        Return sums, which are added up and divided by the one named ``frames``; or update
        ``self.metric``.
        """
        return None

    def make_metric(self) -> Metric | None:
        """A metric that computes named scores; ``"rmse/tt_x"`` is a part of ``"rmse"``."""
        return None

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        """Pictures of the first validation or test batch, for TensorBoard."""
        return {}

    def conclude(self, stage: str, scores: dict[str, float]) -> dict[str, float]:
        """Act on the scores of ``"val"`` or ``"test"``, and return those to report."""
        return scores

    @property
    def datamodule(self) -> Any:
        """The trainer's datamodule, or None if it was given DataLoaders."""
        return getattr(self.trainer, "datamodule", None)

    @property
    def board(self) -> Any:
        """The TensorBoard writer, or None where there is none to write to."""
        writers = (each.experiment for each in self.loggers if isinstance(each, TensorBoardLogger))
        return next(writers, None) if self.trainer.is_global_zero else None

    @property
    def epochs_done(self) -> int:
        """The number of epochs that the parameters have been through."""
        return self.current_epoch + (self.trainer.state.fn == "fit")

    @property
    def figures_due(self) -> bool:
        """Whether this validation is the first of its `figure_interval`, or the last of all."""
        spacing = self.trainer.check_val_every_n_epoch or 1
        first = self.current_epoch % self.figure_interval < spacing
        return first or self.epochs_done == self.trainer.max_epochs

    def draw_figures(self, stage: str, figures: Mapping[str, "Figure"]) -> None:
        """Send figures to TensorBoard. Call it only where there is a `board`."""
        for name, figure in figures.items():
            self.board.add_figure(f"{stage}/{name}", figure, self.epochs_done, close=False)

    def report(self, stage: str, scores: Mapping[str, float]) -> None:
        """Log scores that are the same in every process, against the epoch."""
        named = {f"{stage}/{name}": float(value) for name, value in scores.items()}
        for name, value in named.items():
            if not math.isfinite(value):
                raise NumericalError(
                    f"training diverged: {name} is {value} in epoch {self.epochs_done}"
                )
        self.scores |= named
        # For callbacks to watch. Each value costs a round of messages, so the parts stay out.
        whole = {name: value for name, value in named.items() if name.count("/") == 1}
        self.log_dict(
            whole, logger=False, on_step=False, on_epoch=True, batch_size=1, sync_dist=True
        )
        for logger in self.loggers:
            # TensorBoard groups its charts by what comes before the first slash.
            tags = {n.replace("/", "_", n.count("/") - 1): value for n, value in named.items()}
            logger.log_metrics(tags, self.epochs_done)

    def ends_epoch(self, index: int) -> bool:
        """Whether the training batch of this index is the epoch's last."""
        return self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches

    def prepare_for(self, datamodule: Any) -> None:
        """Take shape for a datamodule that is set up, and check that its data can be used."""
        if datamodule is not None or not self.progress:
            description = self._description_by(datamodule)
            if not self._built:
                _rewind_random_numbers()
                self.adopt(description)
        if datamodule is not None:
            self.check(datamodule)

    def adopt(self, description: Any) -> None:
        """Take shape for the data described."""
        self.description = description
        self.build(description)
        self.metric, self._built = self.make_metric(), True

    def configure_callbacks(self) -> Any:
        # The last hook before Lightning would complain. Validation is optional here.
        warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")
        return []

    def setup(self, stage: str) -> None:
        self.prepare_for(self.datamodule)
        if stage == "fit":
            self.data = identity_of(self.datamodule)

    def on_fit_start(self) -> None:
        if not self.progress:
            sample, source = self._sample(), self.init and load(self.init, type(self))
            _rewind_random_numbers()
            self.progress = {"seed": torch.initial_seed(), "stopped": False}
            with torch.no_grad():
                self.initialise(sample)
                if source:
                    with naming(self.init):
                        self.take_over(source)
            if self.trainer.world_size > 1:
                # Machines round differently, and a clustering can make much of that.
                self.load_state_dict(self.trainer.strategy.broadcast(self.state_dict()))
        self.trainer.should_stop = self.progress["stopped"]

    def on_train_epoch_start(self) -> None:
        # Each epoch draws its own random numbers, so a resumed run draws the same ones.
        torch.manual_seed(hash((self.progress["seed"], self.current_epoch, self.global_rank)))
        loop = self.trainer.fit_loop
        if loop.is_resuming and loop._data_fetcher and not hasattr(self.datamodule, "sample"):
            iter(loop._data_fetcher)  # Lightning started the loader before the seed was set

    def validation_step(self, batch: Batch, index: int) -> None:
        self._step("val", batch, draw=index == 0 and self.figures_due)

    def test_step(self, batch: Batch, index: int) -> None:
        self._step("test", batch, draw=index == 0)

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            self._assessed = Totals()
            if self.metric is not None:
                self.metric.reset()
            return
        scores = self._finish("val")
        if self.patience and self.trainer.state.fn == "fit":
            scores = self._keep_best(scores)
        self.report("val", scores)

    def on_test_epoch_end(self) -> None:
        self.report("test", self._finish("test"))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.pop("datamodule_hyper_parameters", None)
        checkpoint["hyper_parameters"] = storable(self.settings)
        checkpoint["hybrid_ssm"] = {
            "format": FORMAT_VERSION,
            "system": self.name,
            "class": class_path(type(self)),
            "description": self.description,
            "data": storable(self.data),
            "progress": self.progress,
            "scores": self.scores,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["hybrid_ssm"]
        require_system(saved, type(self))
        if not self._built:
            self.adopt(saved["description"])
        for key, value in saved["description"].items():
            if self.description.get(key) != value:
                raise InputError(f"the checkpoint was trained on data with other {key}")
        self.data = self.data or saved["data"]
        self.progress, self.scores = saved["progress"], saved["scores"]

    def _description_by(self, datamodule: Any) -> Any:
        description = plain(datamodule.describe()) if hasattr(datamodule, "describe") else {}
        if self.needs and (missing := sorted(self.needs.__required_keys__ - description.keys())):
            given = "a DataLoader" if datamodule is None else name_of(type(datamodule))
            raise InputError(
                f"the system {self.name} cannot learn from {given}, which does not describe the "
                f"data's {', '.join(missing)}. {self.needs.__doc__ or ''}"
            )
        return description

    def _sample(self) -> list[Batch]:
        if hasattr(self.datamodule, "sample"):
            batches = self.datamodule.sample(self.sample_frames)
        elif type(self).initialise is System.initialise:
            return []  # a loader may be slow, or good for one pass only
        else:
            batches = islice(self.trainer.fit_loop._data_source.dataloader(), _SAMPLE_BATCHES)
        return [self._apply_batch_transfer_handler(batch) for batch in batches]

    def _step(self, stage: str, batch: Batch, draw: bool) -> None:
        if is_empty(batch):
            return
        self._assessed.add(self.assess(batch) or {})
        if draw and self.board and not self.trainer.sanity_checking:
            self.draw_figures(stage, self.figures(batch))

    def _finish(self, stage: str) -> dict[str, float]:
        sums = self._assessed.collect(self.device, self.trainer.world_size)
        require(not sums or "frames" in sums, "assess", "a sum named frames", list(sums))
        scores = {name: float(v / sums["frames"]) for name, v in sums.items() if name != "frames"}
        if self.metric is not None:
            scores |= {name: float(value) for name, value in self.metric.compute().items()}
            self.metric.reset()
        return self.conclude(stage, scores)

    def _keep_best(self, scores: dict[str, float]) -> dict[str, float]:
        """Remember the best parameters, or go back to them and stop. Returns their scores."""
        watched, sign = self.monitor.lstrip("-"), -1 if self.monitor.startswith("-") else 1
        require(watched in scores, "monitor", f"one of {', '.join(scores)}", self.monitor)
        best = self.progress.get("best")
        if not best or sign * scores[watched] < sign * best["scores"][watched]:
            state = {name: value.clone() for name, value in self.state_dict().items()}
            self.progress["best"] = {"scores": scores, "state": state, "stale": 0}
        elif best["stale"] + 1 < self.patience:
            best["stale"] += 1
        else:
            self.load_state_dict(self.progress.pop("best")["state"])
            self.progress["stopped"] = self.trainer.should_stop = True
            return best["scores"]
        return scores


def is_empty(batch: Batch) -> bool:
    """Whether this is the batch of a process that was dealt no utterance."""
    return isinstance(batch, dict) and not batch


def _respell(system: System, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Give the keys of an earlier release their present names, before they are loaded."""
    known, model = system.state_dict().keys(), system.model_type or Model
    for key in [key for key in state if key.startswith(prefix)]:
        state[prefix + model.present_key(key.removeprefix(prefix), known)] = state.pop(key)


def _rewind_random_numbers() -> None:
    """Go back to the seed, so that the start depends on nothing that ran before it."""
    torch.manual_seed(torch.initial_seed())
