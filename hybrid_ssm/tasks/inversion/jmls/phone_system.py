"""Articulatory inversion by a jump Markov linear system whose modes are parts of phones."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.formats.audio.reader import Audio
from hybrid_ssm.formats.labels.reader import Segment, read_labels
from hybrid_ssm.formats.track import Track
from hybrid_ssm.inference.markov.graphs import ModeGraph, align
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.jmls.jump_linear import JumpLinear
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem, Pair
from hybrid_ssm.tasks.inversion.jmls.system import JMLS, Method
from hybrid_ssm.training.em import Statistics
from hybrid_ssm.training.system import Batch

# A left-to-right search cannot get back to a path that it has dropped, and has few to keep.
_TRANSCRIPTION_PRUNE = 1e-150
# Until the boundaries are about right, posture tells phones apart much better than movement does.
_STATIC_EPOCHS = 2


class PhoneJMLS(JMLS):
    """Left-to-right phone models, learned from transcriptions without their boundaries.

    Args:
        states: the linear systems in each phone.
        transcribed: whether validation and test follow the transcriptions, or the phone loop.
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
        prune: the phone loop drops the modes whose probability is below this share of the largest.
        patience: stop after this many validations without a lower error; 0 never stops.
    """

    name = "phone_jmls"

    def __init__(
        self,
        states: int = 2,
        transcribed: bool = True,
        prior_frames: float = 5.0,
        alpha: float = 0.0,
        acoustic_weight: float = 0.5,
        derivatives: int = 0,
        coil_noise: float | None = None,
        floor: float = 1e-5,
        method: Method = "imm-smoother",
        prune: float = 1e-8,
        patience: int = 2,
    ) -> None:
        require(states >= 1, "states", "1 or more", states)
        learning = prior_frames, alpha, acoustic_weight, derivatives, coil_noise, floor
        # The labels will tell the number of modes. A shortlist could leave a phone no way on.
        super().__init__(1, 1, *learning, method, 0, prune, patience)
        self.states, self.transcribed = states, transcribed

    def build(self, description: dict[str, Any]) -> None:
        self.phones: list[str] = description.get("phones", [])
        if not self.phones:
            raise InputError(
                "data.root: there are no label files, and a phone model needs one for each "
                "utterance; the config inversion_jmls needs none"
            )
        self.modes = len(self.phones) * self.states
        super().build(description)

    def check(self, datamodule: Any) -> None:
        problems = []
        for split, items in datamodule.splits.items():
            for item in items if split == "train" or self.transcribed else ():
                try:
                    if not item["segments"]:
                        raise InputError(f"{item['audio']}: no label file of this stem")
                    with naming(item["labels"]):
                        self._spell(item["segments"], len(item["features"]))
                except InputError as error:
                    problems.append(str(error))
        if problems:
            raise InputError("\n".join(sorted(problems)))

    def invert(
        self, audio: Audio, *, labels: Path | str | None = None, method: str | None = None
    ) -> Track:
        """The trajectories for a file, or for ``(samples, sample_rate)``, by one of ``methods``.

        They follow the phones of the file ``labels``, whose times are ignored. Without one, any
        phone may follow any other.
        """
        if labels is None:
            return super().invert(audio, method=method)
        method, frames = self._checked(method or self.method), self.listen(audio)
        y = self.feature_scale(torch.as_tensor(frames["features"], device=self.device))
        with naming(labels):
            modes = self._spell(read_labels(Path(labels)), len(y))
        # Long audio is inverted in pieces. This tells each of them its part of the transcription.
        places = align(modes, self._stay, len(y), lambda part: self.model.acoustic_scores(y[part]))
        alignment = {"places": places, "modes": modes[places]}
        return self.follow(frames | alignment, method=method)

    @property
    def model(self) -> JumpLinear:
        """The one model: nothing in its training is random, so an ensemble would add nothing."""
        return self.models[0]

    @property
    def _stay(self) -> Tensor:
        return self.model.transition.diagonal()

    def _structure(self, overall: OverallSystem) -> tuple[Tensor, float]:
        mode = torch.arange(self.modes)
        first, last = mode % self.states == 0, (mode + 1) % self.states == 0
        moves = ((mode == mode[:, None] + 1) | (last[:, None] & first)).double()
        # Before any data, a state is as likely to last as to end.
        weights = moves + moves.sum(1).diag()
        # A regression on as many frames as it has variables would fit them perfectly.
        return weights, 2 * len(overall.sensor)

    def _start(self, sample: list[Batch], sequences: list[Pair]) -> None:
        """Share each utterance's frames evenly among its states."""
        shared = []
        for batch in sample:
            frames = int(batch["lengths"])
            modes = self._spell(batch["segments"][0], frames)
            shared.append(modes[torch.arange(frames) * len(modes) // frames])
        self.model.start_from(sequences, shared)

    def _expect(self, model: JumpLinear, batch: Batch) -> Statistics:
        graph, static = self._transcription_graph(batch), self.current_epoch < _STATIC_EPOCHS
        return model.expect(graph, *self._standardised(batch), batch["lengths"], static)

    def _transcription_graph(self, batch: Batch) -> ModeGraph:
        utterances = zip(batch["segments"], batch["lengths"].tolist(), strict=True)
        return ModeGraph.left_to_right([self._spell(*each) for each in utterances], self._stay)

    def _search(self, model: JumpLinear, batch: Batch) -> tuple[ModeGraph, float]:
        if "places" in batch:
            places = batch["places"][0]
            modes = batch["modes"][0, places.diff(prepend=places[:1] - 1) > 0]
            return ModeGraph.left_to_right([modes], self._stay), _TRANSCRIPTION_PRUNE
        if "segments" in batch and self.transcribed:
            return self._transcription_graph(batch), _TRANSCRIPTION_PRUNE
        return super()._search(model, batch)

    def _spell(self, segments: Sequence[Segment], frames: int) -> Tensor:
        """The modes ``(S,)`` of a transcription, if they are known and fit into ``frames``."""
        index = {phone: number for number, phone in enumerate(self.phones)}
        if unknown := sorted({segment.phone for segment in segments} - index.keys()):
            raise InputError(
                f"the model has no phone {', '.join(map(repr, unknown[:10]))}; "
                f"it knows {' '.join(self.phones)}"
            )
        if len(segments) * self.states > frames:
            raise InputError(
                f"its {len(segments)} phones of {self.states} state(s) need "
                f"{len(segments) * self.states} frames, but the audio has only {frames}"
            )
        phones = torch.tensor([index[segment.phone] for segment in segments], device=self.device)
        parts = torch.arange(self.states, device=self.device)
        return (phones[:, None] * self.states + parts).flatten()
