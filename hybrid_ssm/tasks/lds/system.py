"""A linear dynamic system with a drive term, learned by EM from any time series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from hybrid_ssm.data.series.description import SeriesDescription
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.checks import check
from hybrid_ssm.inference.gaussian import Gaussian, predict
from hybrid_ssm.inference.linear.decomposition import block_sizes
from hybrid_ssm.inference.linear.kalman import kalman_filter, kalman_smoother
from hybrid_ssm.inference.models import SHAPES, LinearGaussian, shaped
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.learning import lds
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.learning.expectations import PARTS, origins_of
from hybrid_ssm.learning.lds_start import guess
from hybrid_ssm.settings import require
from hybrid_ssm.training.em import EMSystem
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LDS(EMSystem):
    """``x[t] = F x[t-1] + u + N(0, Q)`` and ``y[t] = H x[t] + d + N(0, R)``; see `model`.

    The data's states and regimes are used if it has them.

    Args:
        states: the size of the state; by default that of the data's states, or of its channels.
        start: starting values by name, as in ``{H: [[1, 0]]}``. The others come from the data.
        frozen: the parameters that keep their starting values, of F, u, Q, H, d, R, m0 and P0.
            By default those that Deng and Shen do not learn.
        shared: the parts that are the same in every regime, of start, dynamics and observation.
        blocks: ``[states, channels]`` for each block, to learn through the decomposition filter.
        floor: the least variance of a noise, as a share of the variance of what it is added to.
        patience: stop after this many validations without a higher likelihood, and go back
            to the best parameters; 0 never stops.
    """

    name = "lds"
    needs = SeriesDescription
    incidental = ("truth", "guess")
    monitor = "nll"
    max_epochs = 300
    figure_interval = 25

    def __init__(
        self,
        states: int | None = None,
        start: dict[str, list | float] | None = None,
        frozen: Sequence[str] = ("d", "m0", "P0"),
        shared: Sequence[str] = (),
        blocks: list[list[int]] | None = None,
        floor: float = lds.FLOOR,
        patience: int = 5,
    ) -> None:
        super().__init__(patience)
        require(states is None or states >= 1, "states", "1 or more", states)
        require(0 <= floor < 1, "floor", "a share from 0 to below 1", floor)
        lds.check_names("start", start or {}, SHAPES)
        lds.check_names("frozen", frozen, SHAPES)
        lds.check_names("shared", shared, PARTS)
        self.states, self.start, self.frozen, self.shared = states, start or {}, frozen, shared
        self.blocks, self.floor, self.exact = blocks, floor, blocks is None
        self.held: set[str] = set()  # the noises that the last M-step left at the floor

    @property
    def model(self) -> LinearGaussian:
        """The parameters. Those that change with the regime have a leading ``(K,)``."""
        return LinearGaussian(**dict(self.linear.named_buffers()))

    def build(self, description: SeriesDescription) -> None:
        m, observed, K = len(description["channels"]), description["states"], description["regimes"]
        sizes = {"n": self.states or observed or m, "m": m}
        require(observed in (0, sizes["n"]), "states", f"the data's {observed}", self.states)
        if self.blocks is not None:
            require(not observed, "blocks", "none, since the states are observed", self.blocks)
            block_sizes(self.blocks, sizes["n"], m)
        if K and set(self.shared) == set(PARTS):
            raise InputError("shared: at least one part has to change with the data's regimes")
        self.linear = nn.Module()
        for part, names in PARTS.items():
            leading = [K] if K and part not in self.shared else []
            for name in filter(None, names):
                own = [sizes[letter] for letter in SHAPES[name]]
                value = torch.zeros(*leading, *own, dtype=torch.float64)
                if name in self.start:
                    setting = f"start.{name}"
                    given = shaped(setting, self.start[name], *own)
                    fits = given.shape in (value.shape, tuple(own))
                    require(fits, setting, f"the shape {tuple(value.shape)}", tuple(given.shape))
                    check(setting, given, "covariance" if name == names[2] else "finite")
                self.linear.register_buffer(name, value)

    def check(self, datamodule: Any) -> None:
        K, problems = self.description["regimes"], []
        for run in datamodule.splits["test"]:
            if K and "regimes" not in run:
                problems.append(f"{run['name']}: has no regimes, but the model has {K}")
            elif K and (highest := run["regimes"].max()) >= K:
                problems.append(f"{run['name']}: has regime {highest}, but the model has {K}")
        if problems:
            raise InputError("\n".join(problems))

    def initialise(self, sample: list[Batch]) -> None:
        n, given = self.model.F.shape[-1], self.description.get("guess")
        if given and len(given["F"]) == n:
            model = LinearGaussian(**given)
        else:
            states = [run["states"][0] for run in sample if "states" in run]
            model = guess([run["features"][0] for run in sample], n, states, self.start)
        self._assign(LinearGaussian(**vars(model) | self.start))

    def expect(self, batch: Batch) -> Statistics:
        known = batch.get("states"), batch.get("regimes")
        with naming(_runs(batch)):
            frames = Frames.read(batch["features"].double(), batch["lengths"])
            origins = origins_of(self.model)
            return lds.expect(self.model, frames, *known, self.blocks, origins=origins)

    def maximise(self, statistics: Statistics) -> None:
        self._assign(lds.maximise(self.model, statistics, self.frozen, self.floor, self.held))

    def predict_step(self, batch: Batch, index: int = 0, dataloader_idx: int = 0) -> Posterior:
        """The smoothed states of a batch's runs."""
        return kalman_smoother(self._along(batch), batch["features"], batch["lengths"])

    def assess(self, batch: Batch) -> dict[str, Tensor]:
        frames = Frames.read(batch["features"], batch["lengths"])
        predicted, log_likelihood = self._predictions(batch)
        errors = frames.padded() - predicted.mean
        sums = {"nll": -log_likelihood.sum(), "frames": frames.lengths.sum()}
        sums |= {"squares": errors.square().nansum(), "values": (~errors.isnan()).double().sum()}
        if truth := self.description.get("truth"):
            best = kalman_filter(LinearGaussian(**truth), frames.values, frames.lengths)
            sums["true_nll"] = -best.log_likelihood.sum()
        return sums

    def conclude(self, stage: str, scores: dict[str, float]) -> dict[str, float]:
        rmse = (scores.pop("squares") / scores.pop("values")) ** 0.5
        return scores | {"prediction_rmse": rmse}

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.evaluation.plots import plot_trajectories

        (means, covs), T = self._predictions(batch)[0], min(int(batch["lengths"][0]), 300)
        series = means, covs.diagonal(dim1=-2, dim2=-1).sqrt(), batch["features"]
        shown = (values[0, :T, :8].numpy(force=True) for values in series)
        title = f"{batch['name'][0]}, predicted one frame ahead"
        channels = self.description["channels"][:8]
        figure = plot_trajectories(np.arange(T), channels, *shown, unit="", title=title)
        for axes in figure.axes:
            axes.set_xlabel(axes.get_xlabel() and "frame")
        return {"predictions": figure}

    def on_train_end(self) -> None:
        lds.warn_of_floor(self.held, self.floor)
        if self.model.F.ndim == 2 and len(self.model.F) <= 8:
            models = {"learned": self.model.F.numpy(force=True)}
            models |= {"true": truth["F"]} if (truth := self.description.get("truth")) else {}
            for name, F in models.items():
                values = (
                    f"{z:.3f}".removesuffix("+0.000j")
                    for z in np.sort_complex(np.linalg.eigvals(F))
                )
                self.print(f"Eigenvalues of F, {name}:", ", ".join(values))

    def _assign(self, model: LinearGaussian) -> None:
        for name, buffer in self.linear.named_buffers():
            buffer.copy_(getattr(model, name))

    def _along(self, batch: Batch) -> LinearGaussian:
        return self.model.along(batch["regimes"]) if self.description["regimes"] else self.model

    def _predictions(self, batch: Batch) -> tuple[Gaussian, Tensor]:
        """Each frame's features given the earlier ones ``(B, T)``, and the likelihood ``(B,)``."""
        model, frames = self._along(batch), Frames.read(batch["features"], batch["lengths"])
        with naming(_runs(batch)):
            filtered = kalman_filter(model, frames.values, frames.lengths)
        p = model.expanded(frames)
        before = Gaussian(filtered.means.roll(1, 1), filtered.covs.roll(1, 1))
        state = predict(before, p["F"], p["u"], p["Q"])
        state.mean[:, 0], state.cov[:, 0] = p["m0"], p["P0"]
        return predict(state, p["H"], p["d"], p["R"]), filtered.log_likelihood


def _runs(batch: Batch) -> str:
    return f"the batch that starts with {batch['name'][0]}"
