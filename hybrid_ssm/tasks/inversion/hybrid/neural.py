"""How a neural inverter is trained, whatever its network."""

import copy
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.hybrid.augmentation import Augmentation, draw_crops
from hybrid_ssm.tasks.inversion.hybrid.muon import Muon
from hybrid_ssm.tasks.inversion.system import Inverter
from hybrid_ssm.training.system import Batch

_WARM_UP, _DECAY = 20, 100  # steps
_AVERAGING = 8  # the average reaches back over about an eighth of the steps so far


class NeuralInverter(Inverter):
    """An ensemble trained on random crops, and used with its weights averaged over the steps.

    There are ``members`` networks on the cepstra, and as many on the cepstra with each
    self-supervised layer: apart they make different errors, and together fewer than one on all.

    Nothing depends on the number of epochs to come, so a run can stop or go on at any of them.
    A subclass gives `make_network`.
    """

    takes_ssl = True
    sample_frames = 20_000
    figure_interval = 25

    def __init__(
        self,
        members: int,
        learning_rate: float,
        weight_decay: float,
        augmentation: Augmentation | dict[str, float],
        patience: int,
    ) -> None:
        super().__init__(patience)
        require(members >= 1, "members", "1 or more", members)
        require(learning_rate > 0, "learning_rate", "a rate above 0", learning_rate)
        require(weight_decay >= 0, "weight_decay", "0 or more", weight_decay)
        self.members, self.learning_rate, self.weight_decay = members, learning_rate, weight_decay
        # A checkpoint holds it as a dict.
        self.augmentation = (
            Augmentation(**augmentation) if isinstance(augmentation, dict) else augmentation
        )

    def make_network(self, inputs: int) -> nn.Module:
        """A module with the ``forward`` and the ``hidden_matrices`` of `HybridNetwork`."""
        raise NotImplementedError

    def build(self, description: dict[str, Any]) -> None:
        super().build(description)
        ssl = description["ssl"] or {"layers": [], "size": 0}
        self.layer_scales: Any = nn.ModuleList(Standardiser(ssl["size"]) for _ in ssl["layers"])
        sizes = [self.front_end.size] + [self.front_end.size + ssl["size"]] * len(ssl["layers"])
        self.learners: Any = nn.ModuleList(map(self.make_network, sizes * self.members))
        self.networks: Any = copy.deepcopy(self.learners).requires_grad_(False)

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        for layer, scale in enumerate(self.layer_scales):
            scale.fit(torch.cat([batch["embedding"][0, :, layer] for batch in sample]).float())

    def views(self, batch: Batch) -> list[Tensor]:
        """Each network's standardised inputs ``(B, T, D)``, in float32, zero past each length."""
        views = [self.feature_scale(batch["features"]).float()]
        for layer, scale in enumerate(self.layer_scales):
            centred = batch["embedding"][:, :, layer] - scale.mean.float()
            views.append(torch.cat([views[0], centred.div_(scale.std.float())], -1))
        for view in views:
            for row, length in zip(view, batch["lengths"], strict=True):
                row[length:] = 0
        return views * self.members

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        pairs = zip(self.networks, self.views(batch), strict=True)
        return pool([network(view, batch["lengths"]) for network, view in pairs])

    def misfit(self, errors: Tensor, variances: Tensor) -> Tensor:
        """The loss of each value ``(..., C)``: its negative log-likelihood, weighted.

        The weight is the predicted deviation, held constant (beta-NLL, of Seitzer et al.). Without
        it a network gives up on the frames that it finds hard, where most of the error lies.
        """
        surprise = errors.square() / variances + variances.log()
        return surprise / 2 * variances.detach().sqrt()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        matrices = [p for network in self.learners for p in network.hidden_matrices()]
        others = [p for p in self.learners.parameters() if not any(p is m for m in matrices)]
        return Muon(matrices, others, self.learning_rate, self.weight_decay)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        # A process with no utterance must still take part in the sum of the gradients.
        total, count = self._loss(batch) if batch else (self._no_loss(), 0)
        sums = torch.tensor([float(total.detach()), count], dtype=torch.float64, device=self.device)
        sums = self.trainer.strategy.reduce(sums, reduce_op="sum")
        self.epoch_sums: Tensor = self.epoch_sums + sums if index else sums
        if self.trainer.is_last_batch or index + 1 == self.trainer.num_training_batches:
            self.report("train", {"loss": float(self.epoch_sums[0] / self.epoch_sums[1].clamp(1))})
        return total * (len(self.learners) * self.trainer.world_size / max(1, float(sums[1])))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for network in self.learners:
            nn.utils.clip_grad_norm_(network.parameters(), 1, foreach=True)
        step = self.global_step
        for group in optimizer.param_groups:
            share = min((step + 1) / _WARM_UP, 1 / math.sqrt(1 + step / _DECAY))
            group["lr"] = share * self.learning_rate

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        share = min(1, _AVERAGING / (self.global_step + _AVERAGING - 1))
        for mean, now in zip(self.networks.parameters(), self.learners.parameters(), strict=True):
            mean.lerp_(now, share)

    def _loss(self, batch: Batch) -> tuple[Tensor, int]:
        """The loss summed over the members and the known positions, and the number of its terms."""
        y = self.position_scale(batch["positions"]).float()
        rows = list(enumerate(zip(batch["name"], batch["lengths"], strict=True)))
        # Errors are judged in mm, so a channel that moves more weighs more.
        weights = (self.position_scale.std / self.position_scale.std.mean()).float()
        how, total, count = self.augmentation, y.new_zeros(()), 0
        for member, (network, x) in enumerate(zip(self.learners, self.views(batch), strict=True)):
            utterances = {name: (x[b, :length], y[b, :length]) for b, (name, length) in rows}
            seed = [self.progress["seed"], self.current_epoch, member]
            crops = draw_crops(utterances, seed, how, self.front_end.shift, self.front_end.size)
            dropout = partial(crops.drop, share=how.dropout)
            means, variances = network(crops.features, crops.lengths, dropout)
            known = ~crops.positions.isnan()
            misfit = self.misfit(means - crops.positions.nan_to_num(), variances)
            total, count = total + (misfit * weights * known).sum(), count + int(known.sum())
        return total, count

    def _no_loss(self) -> Tensor:
        return 0 * torch.stack([p.sum() for p in self.learners.parameters()]).sum()


def pool(members: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """The mean and the variance of an even mixture of the members' ``(mean, variance)``."""
    means, variances = (torch.stack(part).double() for part in zip(*members, strict=True))
    return means.mean(0), variances.mean(0) + means.var(0, correction=0)
