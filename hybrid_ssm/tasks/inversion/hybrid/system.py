"""Articulatory inversion by a neural encoder and a state-space model, trained as one."""

import copy
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

from hybrid_ssm.data.batches import select
from hybrid_ssm.data.ema.datamodule import MochaDataModule
from hybrid_ssm.data.ema.description import EMADescription
from hybrid_ssm.errors import InputError
from hybrid_ssm.learning.muon import Muon, keep_average
from hybrid_ssm.settings import plain, require
from hybrid_ssm.tasks.inversion.hybrid.augmentation import Augmentation, draw_crops
from hybrid_ssm.tasks.inversion.hybrid.loss import beta_nll
from hybrid_ssm.tasks.inversion.hybrid.model import HybridModel
from hybrid_ssm.tasks.inversion.system import Inverter
from hybrid_ssm.training.gradient import GradientSystem
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The settings that weights must fit.
_SHAPE = "width", "dilations", "chains", "modes", "look_ahead", "context"


class Hybrid(Inverter, GradientSystem):
    """Networks give evidence on hidden chains, and a Kalman smoother fuses it.

    The ensemble learns from random crops, and is used with its weights averaged over the steps.
    Nothing depends on the number of epochs to come, so a run can stop or go on at any of them.

    Args:
        width: the units in a layer of the encoder.
        dilations: for each of its layers, the frames between the three taps.
        chains: the hidden chains, each with a position and a velocity.
        modes: the sets of targets and time constants that the encoder chooses among.
        look_ahead: makes the model causal, using at most this many seconds of later audio. It then
            has no context, since that hears more.
        members: networks on the cepstra, and on each self-supervised layer. Time grows with them.
        learning_rate: that of the first steps.
        weight_decay: that of the encoder's matrices.
        augmentation: how training alters its data.
        patience: stop after this many validations without a lower error; 0 never stops.
        context: the encoder also hears the mean of this many seconds on each side; 0 for none.
        recurrent: give the networks on self-supervised layers LSTMs in place of convolutions.
        offset_weight: how much a crop's mean error counts, against the errors around it, for the
            networks on the cepstra alone. Posture is hard to hear in them, and easy to memorise.
        cepstral_weight: how much a network on the cepstra alone counts in the estimate, beside 1
            for each network on a self-supervised layer.
    """

    name = "hybrid"
    model_type = HybridModel
    max_epochs = 100
    data_defaults: ClassVar = {
        "mocha": {
            "front_end": {"window": 0.04, "shift": 0.02, "filters": 40, "cepstra": 32, "deltas": 0},
            "batch_size": 4,
            "folds": 5,  # each member leaves out other texts, which calibrate the error bars
            "degradation": {"share": 0.4},
        }
    }
    takes_ssl = cross_fits = True
    sample_frames = 20_000
    figure_interval = 50
    precisions = ("32-true",)

    latency = FromModel()
    stream = FromModel()

    def __init__(
        self,
        width: int = 96,
        dilations: tuple[int, ...] = (1, 2, 4, 1),
        chains: int = 32,
        modes: int = 8,
        look_ahead: float | None = None,
        members: int = 5,
        learning_rate: float = 0.02,
        weight_decay: float = 0.2,
        augmentation: Augmentation = Augmentation(),
        patience: int = 0,
        context: float = 4.0,
        recurrent: bool = True,
        offset_weight: float = 0.2,
        cepstral_weight: float = 0.25,
    ) -> None:
        super().__init__(learning_rate, patience)
        sizes = {"width": width, "chains": chains, "modes": modes, "members": members}
        for name, value in sizes.items():
            require(value >= 1, name, "1 or more", value)
        require(min(dilations, default=1) >= 1, "dilations", "numbers from 1 up", dilations)
        require(weight_decay >= 0, "weight_decay", "0 or more", weight_decay)
        require(0 <= context <= 60, "context", "0 to 60 seconds", context)
        require(bool(dilations) or not context, "dilations", "a layer, for the context", dilations)
        require(width > 1 or not recurrent, "width", "2 or more, for the LSTMs", width)
        for name, weight in {"offset": offset_weight, "cepstral": cepstral_weight}.items():
            require(0 < weight <= 1, f"{name}_weight", "above 0, and at most 1", weight)
        self.weight_decay, self.offset_weight = weight_decay, offset_weight
        self.augmentation = Augmentation(**plain(augmentation))  # a checkpoint holds a dict

    def build(self, description: EMADescription) -> None:
        super().build(description)
        self.learners: Any = copy.deepcopy(self.trained.networks).requires_grad_(True)

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        for layer, scale in enumerate(self.trained.layer_scales):
            states = [batch["embedding"][0, :, layer, : len(scale.mean)] for batch in sample]
            scale.fit(torch.cat(states).float())

    def take_over(self, source: "Hybrid") -> None:
        """Take the networks, and of their outputs those for channels of the same name.

        Features and positions stay standardised for the new data, which takes up a new placing.
        """
        self.require_same_features(source)
        for name in _SHAPE + ("recurrent",) * bool(self.trained.layer_scales):
            if (theirs := source.settings[name]) != self.settings[name]:
                raise InputError(f"its networks need model.{name} {theirs}")
        shared = [channel for channel in self.channels if channel in source.channels]
        to, of = ([each.channels.index(channel) for channel in shared] for each in (self, source))
        for network, donor in zip(self.trained.networks, cycle(source.trained.networks)):
            state, own = donor.state_dict(), network.state_dict()
            for key in network.by_channel:
                own[key][to] = state[key][of]
                state[key] = own[key]
            network.load_state_dict(state)
        self.learners.load_state_dict(self.trained.networks.state_dict())
        self.calibration[to] = source.calibration[of]

    def on_train_start(self) -> None:
        if not self.global_step:  # a new run starts from the weights in use
            self.learners.load_state_dict(self.trained.networks.state_dict())
        if (folds := self.description.get("folds")) and self.trainer.is_global_zero:
            print(
                f"Cross-fitting: the validation utterances are trained on too, in {folds} fold(s). "
                "Each fold is scored by a member that leaves it out."
            )

    def loss(self, batch: Batch) -> tuple[Tensor, float]:
        """The loss summed over the members and the known positions, and a member's terms."""
        y = self.position_scale(batch["positions"]).float()
        rows = list(enumerate(zip(batch["name"], batch["lengths"], strict=True)))
        # Errors are judged in mm, so a channel that moves more weighs more.
        weights = (self.position_scale.std / self.position_scale.std.mean()).float()
        how, total, count = self.augmentation, y.new_zeros(()), 0
        views = self.trained.views(batch)
        for number, (network, x) in enumerate(zip(self.learners, cycle(views))):
            utterances = {
                name: (x[b, :length], y[b, :length])
                for b, (name, length) in rows
                if self._fold_of.get(name) != number // len(views)
            }
            if not utterances:  # the optimiser and the other processes still expect a gradient
                total = total + 0 * sum(p.sum() for p in network.parameters())
                continue
            seed = [self.progress["seed"], self.current_epoch, number]
            crops = draw_crops(utterances, seed, how, self.front_end, self.feature_scale.std)
            dropout = partial(crops.drop, share=how.dropout)
            means, variances = network(crops.features, crops.lengths, dropout)
            offset_weight = self.offset_weight if x.shape[-1] == self.front_end.size else 1
            losses = beta_nll(means, variances, crops.positions, offset_weight)
            total = total + (losses * weights).sum()
            count += int(crops.positions.isfinite().sum())
        return total, count / len(self.learners)

    def assess(self, batch: Batch) -> None:
        for part in self._unheard(batch):
            super().assess(part)

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        parts = self._unheard(batch)
        return super().figures(parts[0]) if parts else {}

    def _unheard(self, batch: Batch) -> list[Batch]:
        """The batch; or if it is cross-fitted, for each ``member`` the part that it left out."""
        folds = [self._fold_of.get(name) for name in batch["name"]]
        if None in folds:
            return [batch]
        return [
            select(batch, rows) | {"member": [member] * len(rows)}
            for member in range(self.trained.members)
            if (rows := [row for row, fold in enumerate(folds) if fold == member])
        ]

    @property
    def _fold_of(self) -> dict[str, int]:
        data = self._trainer and self.datamodule
        return data.fold_of if isinstance(data, MochaDataModule) else {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        matrices = [p for network in self.learners for p in network.hidden_matrices()]
        return Muon(self.learners, matrices, self.learning_rate, self.weight_decay)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        for network in self.learners:
            nn.utils.clip_grad_norm_(network.parameters(), 1, foreach=True)
        if not self.trainer.lr_scheduler_configs:  # such as that of a search for the rate
            optimizer.schedule(self.learning_rate, self.global_step)

    def on_train_batch_end(self, *_: Any) -> None:
        keep_average(self.trained.networks, self.learners, self.global_step)
