"""An ensemble of jump Markov linear systems whose modes may follow each other in any order."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor, nn

from hybrid_ssm.data.ema.description import EMADescription
from hybrid_ssm.formats.audio.reader import Audio
from hybrid_ssm.formats.track import Track
from hybrid_ssm.inference.markov.graphs import ModeGraph
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.jmls.jump_linear import METHODS, JumpLinear
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem, Pair
from hybrid_ssm.tasks.inversion.model import Batch, InversionModel, pool

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method: Any = Literal[*METHODS]

_COIL_NOISE = 0.1  # mm


def check_settings(settings: dict[str, Any]) -> None:
    """Refuse a bad value among the settings that learned and phone modes share."""
    for name in ("prior_frames", "alpha", "coil_noise"):
        require(0 <= (settings[name] or 0) < torch.inf, name, "0 or more", settings[name])
    weight, derivatives = settings["acoustic_weight"], settings["derivatives"]
    require(0 < weight <= 1, "acoustic_weight", "above 0, up to 1", weight)
    require(derivatives in (0, 1, 2), "derivatives", "0, 1 or 2", derivatives)
    require(0 < settings["floor"] < 1, "floor", "a share above 0 and below 1", settings["floor"])
    require(0 <= settings["prune"] < 1, "prune", "a share from 0 to below 1", settings["prune"])
    checked_method(settings["method"])


def checked_method(method: str) -> str:
    """The name of a kind of inference, if there is one of that name."""
    require(method in METHODS, "method", f"one of {', '.join(METHODS)}", method)
    return method


class JMLSModel(InversionModel):
    """Inference, and the two steps of Baum-Welch. Settings as for `JMLS`."""

    methods = tuple(METHODS)

    def __init__(self, description: EMADescription, settings: Mapping[str, Any]) -> None:
        super().__init__(description)
        self.modes, self.method = settings["modes"], settings["method"]
        self.prune, self.shortlist = settings["prune"], settings["shortlist"]
        derivatives = settings["derivatives"]
        coil_noise, alpha = settings["coil_noise"], settings["alpha"]
        self.coil_noise = _COIL_NOISE * bool(derivatives) if coil_noise is None else coil_noise
        sizes = len(self.channels), self.front_end.size
        overall = OverallSystem(*sizes, derivatives, settings["floor"])
        transitions, least_frames = self._structure(overall)
        learning = settings["prior_frames"], least_frames, alpha, settings["acoustic_weight"]
        self.members: Any = nn.ModuleList(
            JumpLinear(overall, transitions, *learning) for _ in range(settings["ensemble"])
        )
        # The other priors change with the E-step, so that there is no one objective to raise.
        self.exact = not (alpha or least_frames)

    def invert(self, audio: Audio, *, method: str | None = None) -> Track:
        """The trajectories for a file, or for ``(samples, sample_rate)``, by one of ``methods``."""
        method = checked_method(method or self.method)
        return self.track(self.extract_features(audio), method=method)

    def estimate(self, batch: Batch, **options: Any) -> tuple[Tensor, Tensor]:
        y, n = self.feature_scale(batch["features"]), len(self.channels)
        method, each = options.get("method", self.method), []
        for model in self.members:
            graph, prune = self._search(model, batch)
            posterior = model.infer(graph, y, batch["lengths"], method, prune, self.shortlist)
            each.append((posterior.means[..., :n], posterior.variances[..., :n]))
        return pool(each)

    def initialise(self, sample: list[Batch]) -> None:
        """Set the starting point from utterances, one to a batch."""
        pairs = [(x[0], y[0]) for x, y in map(self._standardised, sample)]
        coil_variance = (self.coil_noise / self.position_scale.std).square().clamp(max=1)
        self._start(sample, self.members[0].overall.fit(pairs, coil_variance))

    def expect(self, batch: Batch, epoch: int) -> Statistics:
        """The statistics of every member, stacked, with their mean log-likelihood."""
        each = [self._expect(model, batch, epoch) for model in self.members]
        stacked = {name: torch.stack([one[name] for one in each]) for name in each[0]}
        return stacked | {name: stacked[name].mean() for name in ("log_likelihood", "frames")}

    def maximise(self, statistics: Statistics) -> None:
        for index, model in enumerate(self.members):
            model.maximise({name: value[index] for name, value in statistics.items() if value.ndim})

    def log_prior(self) -> Tensor:
        return torch.stack([model.log_prior() for model in self.members]).mean()

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        """How a batch's frames are shared among the first member's modes."""
        from hybrid_ssm.evaluation.plots import plot_occupancy

        model = self.members[0]
        graph, _ = self._search(model, batch)
        statistics = model.expect(graph, *self._standardised(batch), batch["lengths"])
        shares = statistics["observation"][:, 0, 0] / statistics["frames"].clamp(min=1)
        return {"occupancy": plot_occupancy(shares.numpy(force=True))}

    def _structure(self, overall: OverallSystem) -> tuple[Tensor, float]:
        """Prior weights ``(K, K)`` of transitions, and the frames below which a mode backs off."""
        return torch.ones(self.modes, self.modes), 0

    def _start(self, sample: list[Batch], sequences: list[Pair]) -> None:
        for model in self.members:
            model.start_from(sequences, model.clusters(sequences, int(torch.randint(2**31, ()))))

    def _expect(self, model: JumpLinear, batch: Batch, epoch: int) -> Statistics:
        return model.expect(model.free_graph(), *self._standardised(batch), batch["lengths"])

    def _search(self, model: JumpLinear, batch: Batch) -> tuple[ModeGraph, float]:
        """The graph that inference follows, and how hard it prunes."""
        return model.free_graph(), self.prune

    def _standardised(self, batch: Batch) -> Pair:
        return self.position_scale(batch["positions"]), self.feature_scale(batch["features"])
