"""Articulatory inversion by a jump Markov linear system whose modes are learned from the data."""

from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn

from hybrid_ssm.formats.audio.reader import Audio
from hybrid_ssm.formats.track import Track
from hybrid_ssm.inference.markov.graphs import ModeGraph
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.jmls.jump_linear import METHODS, JumpLinear
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem, Pair
from hybrid_ssm.tasks.inversion.system import Inverter
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal[
    "imm-smoother", "imm-filter", "gpb2-smoother", "gpb2-filter", "mm-smoother", "mm-filter"
]

_COIL_NOISE = 0.1  # mm


class JMLS(Inverter, EMSystem):
    """Linear systems that may follow each other in any order, learned by Baum-Welch.

    Args:
        modes: the number of linear systems.
        ensemble: this many models are learned from different starts, and their estimates averaged.
        prior_frames: a mode is shrunk toward the one-mode fit with the weight of this many frames.
        alpha: the weight of Özbek et al.'s prior on the dynamics. With neither prior, learning is
            by maximum likelihood.
        acoustic_weight: the power to which each frame's acoustic likelihood is raised, since
            overlapping windows and deltas repeat their evidence.
        derivatives: 1 adds velocities to the state, and 2 accelerations too.
        coil_noise: the standard deviation of a measured position, in mm; by default 0.1 with
            derivatives and 0 without.
        floor: the least eigenvalue of a covariance, as a share of the data's variance.
        method: the inference for validation and test, and the default of `invert`.
        shortlist: at each frame, inference tries this many modes, those that fit its features
            best; 0 tries all.
        prune: inference drops the modes whose probability is below this share of the largest.
        patience: stop after this many validations without a lower error; 0 never stops.
    """

    name = "jmls"
    methods = tuple(METHODS)

    def __init__(
        self,
        modes: int = 64,
        ensemble: int = 3,
        prior_frames: float = 8.0,
        alpha: float = 0.0,
        acoustic_weight: float = 0.5,
        derivatives: int = 0,
        coil_noise: float | None = None,
        floor: float = 1e-5,
        method: Method = "imm-smoother",
        shortlist: int = 4,
        prune: float = 1e-4,
        patience: int = 2,
    ) -> None:
        super().__init__(patience)
        if coil_noise is None:
            coil_noise = _COIL_NOISE if derivatives else 0.0
        require(modes >= 1, "modes", "1 or more", modes)
        require(ensemble >= 1, "ensemble", "1 or more", ensemble)
        require(0 <= prior_frames < torch.inf, "prior_frames", "0 or more", prior_frames)
        require(0 <= alpha < torch.inf, "alpha", "0 or more", alpha)
        require(0 < acoustic_weight <= 1, "acoustic_weight", "above 0, up to 1", acoustic_weight)
        require(derivatives in (0, 1, 2), "derivatives", "0, 1 or 2", derivatives)
        require(0 <= coil_noise < torch.inf, "coil_noise", "0 or more mm", coil_noise)
        require(0 < floor < 1, "floor", "a share above 0 and below 1", floor)
        require(shortlist >= 0, "shortlist", "0 or more", shortlist)
        require(0 <= prune < 1, "prune", "a share from 0 to below 1", prune)
        self.modes, self.prior_frames, self.alpha = modes, prior_frames, alpha
        self.acoustic_weight, self.floor, self.prune = acoustic_weight, floor, prune
        self.derivatives, self.coil_noise, self.shortlist = derivatives, coil_noise, shortlist
        self.ensemble = ensemble
        self.method: str = self._checked(method)

    def build(self, description: dict[str, Any]) -> None:
        super().build(description)
        sizes = len(self.channels), self.front_end.size, self.derivatives
        overall = OverallSystem(*sizes, self.floor)
        transitions, least_frames = self._structure(overall)
        learning = self.prior_frames, least_frames, self.alpha, self.acoustic_weight
        self.models = [JumpLinear(overall, transitions, *learning) for _ in range(self.ensemble)]
        self.members = nn.ModuleList(self.models)
        # The other priors change with the E-step, so that there is no one objective to raise.
        self.exact = not (self.alpha or least_frames)

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        pairs = [(x[0], y[0]) for x, y in map(self._standardised, sample)]
        coil_variance = (self.coil_noise / self.position_scale.std).square().clamp(max=1)
        self._start(sample, self.models[0].overall.fit(pairs, coil_variance))

    def expect(self, batch: Batch) -> Statistics:
        each = [self._expect(model, batch) for model in self.models]
        stacked = {name: torch.stack([one[name] for one in each]) for name in each[0]}
        return stacked | {name: stacked[name].mean() for name in ("log_likelihood", "frames")}

    def maximise(self, statistics: Statistics) -> None:
        for index, model in enumerate(self.models):
            model.maximise({name: value[index] for name, value in statistics.items() if value.ndim})

    def log_prior(self) -> Tensor:
        return torch.stack([model.log_prior() for model in self.models]).mean()

    def invert(self, audio: Audio, *, method: str | None = None) -> Track:
        """The trajectories for a file, or for ``(samples, sample_rate)``, by one of ``methods``."""
        method = self._checked(method or self.method)
        return self.follow(self.listen(audio), method=method)

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        y, n = self.feature_scale(batch["features"]), len(self.channels)
        method, each = options.get("method", self.method), []
        for model in self.models:
            graph, prune = self._search(model, batch)
            posterior = model.infer(graph, y, batch["lengths"], method, prune, self.shortlist)
            each.append(torch.stack([posterior.means, posterior.variances])[..., :n])
        means, variances = torch.stack(each, 1)
        return means.mean(0), variances.mean(0) + means.var(0, correction=0)

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.evaluation.plots import plot_occupancy

        model = self.models[0]
        graph, _ = self._search(model, batch)
        statistics = model.expect(graph, *self._standardised(batch), batch["lengths"])
        shares = statistics["sensor"][:, 0, 0] / statistics["frames"].clamp(min=1)
        return super().figures(batch) | {"occupancy": plot_occupancy(shares.numpy(force=True))}

    def _structure(self, overall: OverallSystem) -> tuple[Tensor, float]:
        """Prior weights ``(K, K)`` of transitions, and the frames below which a mode backs off."""
        return torch.ones(self.modes, self.modes), 0

    def _start(self, sample: list[Batch], sequences: list[Pair]) -> None:
        for model in self.models:
            model.start_from(sequences, model.clusters(sequences, int(torch.randint(2**31, ()))))

    def _expect(self, model: JumpLinear, batch: Batch) -> Statistics:
        return model.expect(model.free_graph(), *self._standardised(batch), batch["lengths"])

    def _search(self, model: JumpLinear, batch: Batch) -> tuple[ModeGraph, float]:
        """The graph that inference follows, and how hard it prunes."""
        return model.free_graph(), self.prune

    def _standardised(self, batch: Batch) -> Pair:
        return self.position_scale(batch["positions"]), self.feature_scale(batch["features"])

    def _checked(self, method: str) -> str:
        require(method in self.methods, "method", f"one of {', '.join(self.methods)}", method)
        return method
