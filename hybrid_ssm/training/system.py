"""The Lightning plumbing that every system shares."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchmetrics import Metric

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import arguments_of, constructor_arguments, require
from hybrid_ssm.training.catalogue import identity_of
from hybrid_ssm.training.hooks.best import UseBest, note_validation
from hybrid_ssm.training.hooks.devices import require_suitable
from hybrid_ssm.training.hooks.loaders import is_empty, without_repeats
from hybrid_ssm.training.hooks.reporting import log_scores, scores_of
from hybrid_ssm.training.hooks.starting import description_for, rewind_random_numbers, start
from hybrid_ssm.training.hooks.storing import read_from, write_into
from hybrid_ssm.training.hooks.totals import Totals
from hybrid_ssm.training.jobs.results import SplitWarning, cautions_of
from hybrid_ssm.training.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Batch = Any  # whatever the DataLoader gives; the shipped datamodules give dicts


class System(LightningModule):
    """A model with its training and its scoring. Every hook is optional.

    The constructor's arguments are the settings, which a checkpoint keeps. Tensors whose sizes
    depend on the data are made in `build`.

    Args:
        patience: stop when ``monitor`` has not improved for this many validations. However
            training ends, the best parameters are kept. 0 never stops, and keeps the last ones.
    """

    name: ClassVar[str] = "System"  # in checkpoints; by default the class's own
    model_type: ClassVar[type[Model] | None] = None  # what `build` makes ``trained`` of
    needs: ClassVar[Any] = None  # the type of the description that a datamodule has to give
    monitor: ClassVar[str] = ""  # the validation score that should fall; "-score" should rise
    max_epochs: ClassVar[int | None] = None  # for a trainer that is given no limit
    sample_frames: ClassVar[int] = 60_000  # what `initialise` gets to see
    figure_interval: ClassVar[int] = 5  # epochs between figures
    precisions: ClassVar[tuple[str, ...]] = ("32-true", "64-true")  # of Lightning's, those it takes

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
        self.hparams.update(given := constructor_arguments(self))
        self.settings = arguments_of(self, given)
        self.patience = patience
        self.description: Any = {}
        self.data: dict[str, Any] = {}  # the name and settings of the datamodule it learned from
        self.progress: dict[str, Any] = {}  # what resuming needs; empty until training starts
        self.scores: dict[str, float] = {}  # the latest of everything reported
        self.init: Path | None = None  # a checkpoint that training starts from
        self._built, self._assessed = False, Totals()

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
        log_scores(self, named, self.epochs_done)
        self.scores |= named

    def ends_epoch(self, index: int) -> bool:
        """Whether the training batch of this index is the epoch's last."""
        return self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches

    def prepare_for(self, datamodule: Any) -> None:
        """Take shape for a datamodule that is set up, and check that its data can be used."""
        if datamodule is not None or not self.progress:
            description = description_for(self, datamodule)
            if not self._built:
                rewind_random_numbers()
                self.adopt(description)
        if datamodule is not None:
            self.check(datamodule)

    def adopt(self, description: Any) -> None:
        """Take shape for the data described."""
        self.description = description
        self.build(description)
        self.metric, self._built = self.make_metric(), True

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Any) -> None:
        # No hook comes before Lightning has put its own 1000 epochs in place of no limit.
        if trainer and trainer.state.fn == "fit" and trainer.max_epochs is None:
            timed = any(isinstance(each, Timer) for each in trainer.callbacks)
            if trainer.max_steps == -1 and not timed:
                trainer.fit_loop.max_epochs = self.max_epochs
        self._trainer = trainer

    def configure_callbacks(self) -> Any:
        # The last hook before Lightning would complain. Validation is optional here.
        warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")
        return [UseBest()]

    def setup(self, stage: str) -> None:
        require_suitable(self, self.trainer)
        if self.trainer.world_size > 1:  # the one hook that comes after Lightning's own sampler
            self.trainer.strategy.process_dataloader = without_repeats  # type: ignore[method-assign, assignment]
        if stage != "fit" and self.data and hasattr(self.datamodule, "resume"):
            self.datamodule.resume(self.data)
        self.prepare_for(self.datamodule)
        if stage == "fit":
            self.data = identity_of(self.datamodule)

    def on_fit_start(self) -> None:
        if not self.progress:
            start(self, sampled=type(self).initialise is not System.initialise)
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
            note_validation(self, scores)
        self.report("val", scores)

    def on_test_epoch_end(self) -> None:
        self.report("test", self._finish("test"))
        for caution in cautions_of(self.datamodule):
            warnings.warn(caution, SplitWarning, stacklevel=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        write_into(checkpoint, self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        read_from(checkpoint, self)

    def _step(self, stage: str, batch: Batch, draw: bool) -> None:
        if is_empty(batch):
            return
        self._assessed.add(self.assess(batch) or {})
        if draw and self.board and not self.trainer.sanity_checking:
            self.draw_figures(stage, self.figures(batch))

    def _finish(self, stage: str) -> dict[str, float]:
        sums = self._assessed.collect(self.device, self.trainer.world_size)
        return self.conclude(stage, scores_of(sums, self.metric))
