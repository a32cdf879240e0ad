"""A system's life, in the order in which a trainer goes through it."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import (
    ModelCheckpoint,
    StochasticWeightAveraging,
    Timer,
    WeightAveraging,
)
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from torchmetrics import Metric

from hybrid_ssm.errors import InputError, NumericalError, naming
from hybrid_ssm.settings import plain, record_settings, require
from hybrid_ssm.training.best import note_validation, use_best, use_latest
from hybrid_ssm.training.catalogue import name_of
from hybrid_ssm.training.checkpoint import (
    complete_checkpoint,
    load,
    read_checkpoint,
    require_system,
    write_split,
)
from hybrid_ssm.training.config import for_new_data
from hybrid_ssm.training.datamodules import Described, Divided, identity_of
from hybrid_ssm.training.devices import require_suitable
from hybrid_ssm.training.loaders import is_empty, without_repeats
from hybrid_ssm.training.migrate import upgrade_checkpoint
from hybrid_ssm.training.totals import Totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Batch = Any  # whatever the DataLoader gives; the shipped datamodules give dicts

_SAMPLE_BATCHES = 16  # that `System.initialise` sees of a plain DataLoader


class SplitWarning(UserWarning):
    """Test scores may mislead: the model has seen the data, or they are not what they were."""


class System(LightningModule):
    """A model with its training and its scoring. Every hook is optional.

    The constructor's arguments are the settings, which a checkpoint keeps. Tensors whose sizes
    depend on the data are made in `build`.

    Args:
        patience: stop when ``monitor`` has not improved for this many validations. However
            training ends, the best parameters are kept. 0 never stops, and keeps the last ones.
    """

    name: ClassVar[str] = "System"  # in checkpoints; by default the class's own
    model_type: ClassVar[Any] = None  # the `Model` that `build` makes ``trained`` of
    needs: ClassVar[Any] = None  # the type of the description that a datamodule has to give
    incidental: ClassVar[tuple[str, ...]] = ("audio_channel",)  # its keys that other data may alter
    data_defaults: ClassVar[dict[str, dict[str, Any]]] = {}  # its choices, by a datamodule's name
    max_epochs: ClassVar[int | None] = None  # for a trainer that is given no limit
    monitor: ClassVar[str] = ""  # the validation score that should fall; "-score" should rise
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
        self.settings = record_settings(self)
        self.patience = patience
        self.description: Any = {}
        self.data: dict[str, Any] = {}  # the identity of the datamodule that it learned from
        self.progress: dict[str, Any] = {}  # what resuming needs; empty until it has parameters
        self.scores: dict[str, float] = {}  # the latest of everything reported
        self.init: Path | None = None  # a checkpoint that training starts from
        self._built, self._assessed = False, Totals()

    # What a subclass gives

    def build(self, description: Any) -> None:
        """Make the parameters, for the data that a datamodule's ``describe`` tells of."""
        if self.model_type:
            self.trained = self.model_type(description, self.settings)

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

    # It meets its trainer and its data

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Any) -> None:
        # No hook comes before Lightning takes 1000 epochs for no limit, or before a callback's.
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer and not any(isinstance(each, _FirstCallback) for each in trainer.callbacks):
            trainer.callbacks.insert(0, _FirstCallback())
        if trainer and trainer.state.fn == "fit" and trainer.max_epochs is None:
            timed = any(isinstance(each, Timer) for each in trainer.callbacks)
            if trainer.max_steps == -1 and not timed:
                trainer.fit_loop.max_epochs = self.max_epochs

    @property
    def datamodule(self) -> Any:
        """The trainer's datamodule, or None if it was given DataLoaders."""
        return getattr(self.trainer, "datamodule", None)

    @property
    def averagers(self) -> list[Any]:
        """The trainer's callbacks that average the weights. The average is then the result."""
        kinds = WeightAveraging, StochasticWeightAveraging
        return [each for each in self.trainer.callbacks if isinstance(each, kinds)]

    def configure_callbacks(self) -> Any:
        # The last hook before Lightning would complain. Validation is optional here.
        warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")
        return []

    def _meet_trainer(self, fitting: bool) -> None:
        require_suitable(self, self.trainer)
        if self.trainer.world_size > 1:  # the one hook that comes after Lightning's own sampler
            self.trainer.strategy.process_dataloader = without_repeats
        new_run = fitting and not self.trainer.global_step  # unless a checkpoint follows
        if new_run and self.progress:  # it has parameters, and keeps nothing else
            self.progress, self.scores = _new_progress(), {}
            if not self.training:  # as `load` leaves it
                self.train()
        self._meet_data(fitting, new_run)
        self._clear_sums()  # a run may have been cut short, or have left tensors of inference mode

    def _meet_data(self, fitting: bool, new_run: bool = False) -> None:
        if isinstance(data := self.datamodule, Divided):
            same_kind = self.data.get("name") == name_of(type(data))
            own = self.data["settings"] if same_kind else {}
            kept = {name: own[name] for name in ("channels", "group") if name in own}
            data.take_defaults(self.data_defaults.get(data.name, {}) | for_new_data(own) | kept)
            if self.data and self.progress:
                (data.start_from if new_run else data.resume)(self.data)
        self.prepare_for(data, fitting)
        if fitting:
            self.data = identity_of(data)

    def prepare_for(self, datamodule: Any, fitting: bool = True) -> None:
        """Take shape for a datamodule's data, and check that they can be used."""
        if datamodule is None and self._built:
            return
        description = plain(datamodule.describe()) if isinstance(datamodule, Described) else {}
        if self.needs and (missing := sorted(self.needs.__required_keys__ - description.keys())):
            given = "a DataLoader" if datamodule is None else name_of(type(datamodule))
            raise InputError(
                f"the system {self.name} cannot learn from {given}, which does not describe the "
                f"data's {', '.join(missing)}. {self.needs.__doc__ or ''}"
            )
        if not self._built:
            _rewind_random_numbers()
            self._adopt(description)
        if datamodule is not None:
            self.check(datamodule)
        if fitting and description and description != self.description:
            for key, value in self.description.items():
                if key not in self.incidental and description.get(key) != value:
                    raise InputError(f"the model was trained on data with other {key}")
            self.description.clear()  # in place, since the model has it too
            self.description.update(description)

    def _adopt(self, description: Any) -> None:
        self.description = description
        self.build(description)
        self.metric, self._built = self.make_metric(), True

    # It learns

    def on_fit_start(self) -> None:
        self._begin()
        self.trainer.should_stop = self.progress["stopped"]
        if self.progress["stopped"]:  # and so no hook of training will come
            use_best(self)

    def _begin(self) -> None:
        """Take the first parameters, the same in every process, unless it has some."""
        if self.progress:
            return
        data, trainer = self.datamodule, self.trainer
        batches: Any = []
        if isinstance(data, Divided):
            batches = data.sample(self.sample_frames)
        elif type(self).initialise is not System.initialise:  # a loader may be good for one pass
            batches = islice(trainer.fit_loop._data_source.dataloader(), _SAMPLE_BATCHES)
        sample = [self._apply_batch_transfer_handler(batch) for batch in batches]
        source = self.init and load(self.init, type(self)).to(self.device)
        _rewind_random_numbers()
        self.progress = _new_progress()
        with torch.no_grad():
            self.initialise(sample)
            if source:
                with naming(self.init):
                    self.take_over(source)
        if trainer.world_size > 1:
            # Machines round differently, and a clustering can make much of that. A pickled tensor
            # would arrive on its sender's device, so they travel on the CPU.
            state = move_data_to_device(self.state_dict(), "cpu")
            self.load_state_dict(trainer.strategy.broadcast(state))
        for each in self.averagers:  # they have copied it without these parameters
            each.setup(trainer, self, "fit")

    def on_train_epoch_start(self) -> None:
        self._begin()  # the search for a learning rate comes before `on_fit_start`
        # Each epoch draws its own random numbers, so a resumed run draws the same ones.
        torch.manual_seed(hash((self.progress["seed"], self.current_epoch, self.global_rank)))
        loop = self.trainer.fit_loop
        if loop.is_resuming and loop._data_fetcher and not isinstance(self.datamodule, Divided):
            iter(loop._data_fetcher)  # Lightning started the loader before the seed was set

    @property
    def epochs_done(self) -> int:
        """The number of epochs that the parameters have been through."""
        return self.current_epoch + (self.trainer.state.fn == "fit")

    def ends_epoch(self, index: int) -> bool:
        """Whether the training batch of this index is the epoch's last."""
        return self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches

    def stop(self) -> None:
        """End the run after this epoch. Resuming does not take it up again."""
        self.progress["stopped"] = self.trainer.should_stop = True

    # It is scored, on the batches of all the loaders together

    def validation_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        self._assess("val", batch, draw=index == dataloader_idx == 0 and self.figures_due)

    def test_step(self, batch: Batch, index: int, dataloader_idx: int = 0) -> None:
        self._assess("test", batch, draw=index == dataloader_idx == 0)

    def predict_step(self, batch: Batch, index: int = 0, dataloader_idx: int = 0) -> Any:
        if type(self).forward is LightningModule.forward:
            raise InputError(f"{self.name} predicts nothing: it has no predict_step or forward")
        return self(batch)

    def _assess(self, stage: str, batch: Batch, draw: bool) -> None:
        if is_empty(batch):
            return
        self._assessed.add(self.assess(batch) or {})
        if draw and self.board and not self.trainer.sanity_checking:
            self.draw_figures(stage, self.figures(batch))

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return self._clear_sums()
        scores = self._collect("val")
        if self.patience and self.trainer.state.fn == "fit":
            keep = not self.averagers
            if note_validation(self, scores, self.monitor, self.epochs_done, keep) >= self.patience:
                self.stop()
        self.report("val", scores)

    def on_test_epoch_end(self) -> None:
        self.report("test", self._collect("test"))
        if isinstance(self.datamodule, Divided):
            for caution in self.datamodule.cautions()[0]:
                warnings.warn(caution, SplitWarning, stacklevel=1)

    def _collect(self, stage: str) -> dict[str, float]:
        sums = self._assessed.collect(self.device, self.trainer.world_size)
        require(not sums or "frames" in sums, "assess", "a sum named frames", list(sums))
        scores = {name: float(v / sums["frames"]) for name, v in sums.items() if name != "frames"}
        if self.metric is not None:
            scores |= {name: float(value) for name, value in self.metric.compute().items()}
        scores = self.conclude(stage, scores)
        self._clear_sums()
        return scores

    def _clear_sums(self) -> None:
        self._assessed = Totals()
        if self.metric is not None:
            self.metric.reset()

    def report(self, stage: str, scores: Mapping[str, float]) -> None:
        """Log scores that are the same in every process: in training, against the epoch."""
        named = {f"{stage}/{name}": float(value) for name, value in scores.items()}
        for name, value in named.items():
            if not math.isfinite(value):
                raise NumericalError(
                    f"training diverged: {name} is {value} in epoch {self.epochs_done}"
                )
        self.scores |= named
        logged = partial(self.log_dict, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        if self.trainer.state.fn != "fit":  # `test` and `validate` return what Lightning logs
            return logged(named)
        # For callbacks to watch. Each value costs a round of messages, so the parts stay out.
        logged({name: value for name, value in named.items() if name.count("/") == 1}, logger=False)
        # TensorBoard groups its charts by what comes before the first slash.
        tags = {name.replace("/", "_", name.count("/") - 1): value for name, value in named.items()}
        for logger in self.loggers:
            logger.log_metrics(tags, self.epochs_done)

    @property
    def board(self) -> Any:
        """The TensorBoard writer, or None where there is none to write to."""
        writers = (each.experiment for each in self.loggers if isinstance(each, TensorBoardLogger))
        return next(writers, None) if self.trainer.is_global_zero else None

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

    # It is stored and restored

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The search for a learning rate sets it in ``hparams``.
        self.settings |= {k: v for k in self.settings if type(v := self.hparams.get(k)) is float}
        state = {"description": self.description, "progress": dict(self.progress)}
        complete_checkpoint(
            checkpoint, type(self), self.settings, self.data, scores=self.scores, **state
        )

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **settings: Any) -> Any:
        """Lightning's, with the settings in today's format."""
        if isinstance(checkpoint_path, str | Path):
            settings = read_checkpoint(checkpoint_path)["hyper_parameters"] | settings
        return super().load_from_checkpoint(checkpoint_path, *arguments, **settings)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_checkpoint(checkpoint)
        require_system(saved := checkpoint["hybrid_ssm"], type(self))
        if not self._built or saved["description"] != self.description:
            self._adopt(saved["description"])
        self.data, self.scores = saved["data"], saved["scores"]
        self.progress = dict(saved["progress"])
        if self._trainer and self.trainer.state.status == "running":
            self._meet_data(fitting := self.trainer.state.fn == "fit")
            data = self.datamodule
            if fitting and isinstance(data, Divided) and not data.validates_as(saved["data"]):
                self.progress.pop("best", None)  # the scores to beat are of other utterances


class _FirstCallback(Callback):
    """What has to come before the other callbacks, and whatever hooks a subclass overrides."""

    def setup(self, trainer: Trainer, system: LightningModule, stage: str) -> None:
        if isinstance(system, System):
            system._meet_trainer(stage == "fit")

    def on_train_start(self, trainer: Trainer, system: LightningModule) -> None:
        if isinstance(system, System):
            use_latest(system)
            if not system.patience:
                system.progress.pop("best", None)
            if trainer.is_global_zero and trainer.logger and trainer.logger.log_dir:
                write_split(Path(trainer.logger.log_dir), system.data)

    def on_train_end(self, trainer: Trainer, system: LightningModule) -> None:
        if isinstance(system, System):
            use_best(system)
            for each in trainer.checkpoint_callbacks if "latest" in system.progress else ():
                # A single file that is chosen by no score, as by default, is the run's result.
                single = isinstance(each, ModelCheckpoint) and each.save_top_k == 1 and each
                if single and not single.monitor and single.best_model_path:
                    trainer.save_checkpoint(single.best_model_path, single.save_weights_only)


def _new_progress() -> dict[str, Any]:
    return {"seed": torch.initial_seed(), "stopped": False}


def _rewind_random_numbers() -> None:
    """Go back to the seed, so that the start depends on nothing that ran before it."""
    torch.manual_seed(torch.initial_seed())
