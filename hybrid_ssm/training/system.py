"""The Lightning plumbing that every system shares."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torchmetrics import Metric

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.settings import arguments_of, plain, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1

Batch = dict[str, Any]


class System(LightningModule):
    """A model with its training and its scoring.

    A subclass sets ``name``, which is also its module's, and lists every setting in its
    constructor. It gives `build`, `make_metric` and `assess`, and may give `initialise` and
    `figures`. Tensors that depend on the data's sizes are made in `build`.

    Args:
        patience: stop when ``monitor`` has not fallen for this many validations, and go back to
            the best parameters; 0 never stops.
    """

    name: ClassVar[str]
    monitor: ClassVar[str] = ""  # the validation score that `patience` watches
    sample_frames: ClassVar[int] = 60_000  # what `initialise` gets to see
    figure_interval: ClassVar[int] = 5  # epochs between figures

    def __init__(self, patience: int = 0) -> None:
        super().__init__()
        require(patience >= 0, "patience", "0 or more", patience)
        self.save_hyperparameters(logger=False)
        self.settings = arguments_of(self, self.hparams)
        self.patience = patience
        self.description: dict[str, Any] = {}
        self.data: dict[str, Any] = {}  # the name and settings of the datamodule it learned from
        self.progress: dict[str, Any] = {}  # what resuming needs; empty until training starts
        self.scores: dict[str, float] = {}  # the latest of everything reported

    def build(self, description: dict[str, Any]) -> None:
        """Make the parameters, for the data that a datamodule's ``describe`` tells of."""
        raise NotImplementedError

    def check(self, datamodule: Any) -> None:
        """Raise one `InputError` that names every utterance which this system cannot use."""

    def initialise(self, sample: list[Batch]) -> None:
        """Set the starting point from some of the training utterances, one to a batch."""

    def make_metric(self) -> Metric:
        """A metric that computes named scores; ``"rmse/tt_x"`` is a part of ``"rmse"``."""
        raise NotImplementedError

    def assess(self, batch: Batch) -> None:
        """Update ``self.metric`` with a validation or test batch."""
        raise NotImplementedError

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        """Pictures of the first validation or test batch, for TensorBoard."""
        return {}

    def conclude(self, stage: str, scores: dict[str, float]) -> dict[str, float]:
        """Act on the scores of ``"val"`` or ``"test"``, and return those to report."""
        return scores

    @property
    def board(self) -> Any:
        """The TensorBoard writer, or None where there is none to write to."""
        writes = isinstance(self.logger, TensorBoardLogger) and self.trainer.is_global_zero
        return self.logger.experiment if writes else None  # type: ignore[union-attr]

    @property
    def figures_due(self) -> bool:
        """Whether this validation is the first of its `figure_interval`, or the last of all."""
        spacing = self.trainer.check_val_every_n_epoch or 1
        first = self.current_epoch % self.figure_interval < spacing
        return first or self._epoch == self.trainer.max_epochs

    def report(self, stage: str, scores: dict[str, float]) -> None:
        """Log scores that are the same in every process, against the epoch."""
        named = {f"{stage}/{name}": float(value) for name, value in scores.items()}
        for name, value in named.items():
            if not math.isfinite(value):
                raise NumericalError(f"training diverged: {name} is {value} in epoch {self._epoch}")
        self.scores |= named
        # For callbacks to watch. Each value costs a round of messages, so the parts stay out.
        whole = {name: value for name, value in named.items() if name.count("/") == 1}
        self.log_dict(
            whole, logger=False, on_step=False, on_epoch=True, batch_size=1, sync_dist=True
        )
        for logger in self.loggers:
            # TensorBoard groups its charts by what comes before the first slash.
            tags = {n.replace("/", "_", n.count("/") - 1): value for n, value in named.items()}
            logger.log_metrics(tags, self._epoch)

    def setup(self, stage: str) -> None:
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        if datamodule is None:
            raise InputError("a system learns from a datamodule: pass one to the trainer")
        self.meet(datamodule)
        if stage == "fit":
            self.data = datamodule.identity()

    def meet(self, datamodule: Any) -> None:
        """Take shape for a datamodule that is set up, and check that its data can be used."""
        if not hasattr(self, "metric"):
            _rewind_random_numbers()
            self.adopt(plain(datamodule.describe()))
        self.check(datamodule)

    def adopt(self, description: dict[str, Any]) -> None:
        """Take shape for the data described."""
        self.description = description
        self.build(description)
        self.metric = self.make_metric()

    def on_fit_start(self) -> None:
        if not self.progress:
            data = self.trainer.datamodule  # type: ignore[attr-defined]
            sample = data.sample(self.sample_frames)
            _rewind_random_numbers()
            self.progress = {"seed": torch.initial_seed(), "stopped": False}
            self.initialise([data.transfer_batch_to_device(b, self.device, 0) for b in sample])
            if self.trainer.world_size > 1:
                # Machines round differently, and a clustering can make much of that.
                self.load_state_dict(self.trainer.strategy.broadcast(self.state_dict()))
        self.trainer.should_stop = self.progress["stopped"]

    def on_train_epoch_start(self) -> None:
        # Each epoch draws its own random numbers, so a resumed run draws the same ones.
        torch.manual_seed(hash((self.progress["seed"], self.current_epoch, self.global_rank)))

    def validation_step(self, batch: Batch, index: int) -> None:
        self._step("val", batch, draw=index == 0 and self.figures_due)

    def test_step(self, batch: Batch, index: int) -> None:
        self._step("test", batch, draw=index == 0)

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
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
        checkpoint["hyper_parameters"] = self.settings
        checkpoint["hybrid_ssm"] = {
            "format": FORMAT_VERSION,
            "system": self.name,
            "description": self.description,
            "data": self.data,
            "progress": self.progress,
            "scores": self.scores,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["hybrid_ssm"]
        if saved["system"] != self.name:
            raise InputError(f"the checkpoint holds a {saved['system']}, not a {self.name}")
        if not hasattr(self, "metric"):
            self.adopt(saved["description"])
        for key, value in saved["description"].items():
            if self.description.get(key) != value:
                raise InputError(f"the checkpoint was trained on data with other {key}")
        self.data = self.data or saved["data"]
        self.progress, self.scores = saved["progress"], saved["scores"]

    @property
    def _epoch(self) -> int:
        """The number of epochs that the parameters have been through."""
        return self.current_epoch + (self.trainer.state.fn == "fit")

    def _step(self, stage: str, batch: Batch, draw: bool) -> None:
        if not batch:
            return
        self.assess(batch)
        if draw and self.board and not self.trainer.sanity_checking:
            for name, figure in self.figures(batch).items():
                self.board.add_figure(f"{stage}/{name}", figure, self._epoch, close=False)

    def _finish(self, stage: str) -> dict[str, float]:
        scores = {name: float(value) for name, value in self.metric.compute().items()}
        self.metric.reset()
        return self.conclude(stage, scores)

    def _keep_best(self, scores: dict[str, float]) -> dict[str, float]:
        """Remember the best parameters, or go back to them and stop. Returns their scores."""
        best = self.progress.get("best")
        if not best or scores[self.monitor] < best["scores"][self.monitor]:
            state = {name: value.clone() for name, value in self.state_dict().items()}
            self.progress["best"] = {"scores": scores, "state": state, "stale": 0}
        elif best["stale"] + 1 < self.patience:
            best["stale"] += 1
        else:
            self.load_state_dict(self.progress.pop("best")["state"])
            self.progress["stopped"] = self.trainer.should_stop = True
            return best["scores"]
        return scores


def _rewind_random_numbers() -> None:
    """Go back to the seed, so that the start depends on nothing that ran before it."""
    torch.manual_seed(torch.initial_seed())
