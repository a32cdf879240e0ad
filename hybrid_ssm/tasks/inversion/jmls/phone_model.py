"""A jump Markov linear system whose modes are parts of phones, in left-to-right order."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.data.ema.description import EMADescription
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.formats.audio.reader import Audio
from hybrid_ssm.formats.labels.reader import Segment, read_labels
from hybrid_ssm.formats.track import Track
from hybrid_ssm.inference.markov.graphs import ModeGraph, align
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.tasks.inversion.jmls.jump_linear import JumpLinear
from hybrid_ssm.tasks.inversion.jmls.model import JMLSModel, checked_method
from hybrid_ssm.tasks.inversion.jmls.overall import OverallSystem, Pair
from hybrid_ssm.tasks.inversion.model import Batch

# A left-to-right search cannot get back to a path that it has dropped, and has few to keep.
_TRANSCRIPTION_PRUNE = 1e-150
# Until the boundaries are about right, posture tells phones apart much better than movement does.
_STATIC_EPOCHS = 2


class PhoneModel(JMLSModel):
    """Inference along a transcription or a phone loop. Settings as for `PhoneJMLS`."""

    def __init__(self, description: EMADescription, settings: Mapping[str, Any]) -> None:
        self.phones, self.states = description["phones"], settings["states"]
        self.transcribed = settings["transcribed"]
        if not self.phones:
            raise InputError(
                "data.root: there are no label files, and a phone model needs one for each "
                "utterance; the config inversion_jmls needs none"
            )
        # A shortlist could leave a phone no way on.
        own = {"modes": len(self.phones) * self.states, "ensemble": 1, "shortlist": 0}
        super().__init__(description, {**settings, **own})

    def invert(
        self, audio: Audio, *, labels: Path | str | None = None, method: str | None = None
    ) -> Track:
        """The trajectories for a file, or for ``(samples, sample_rate)``, by one of ``methods``.

        They follow the phones of the file ``labels``, whose times are ignored. Without one, any
        phone may follow any other.
        """
        if labels is None:
            return super().invert(audio, method=method)
        method, frames = checked_method(method or self.method), self.extract_features(audio)
        y = self.feature_scale(torch.as_tensor(frames["features"], device=self.device))
        with naming(labels):
            tier, phones = self.description.get("label_tier"), self.description["phones"]
            modes = self.spell(read_labels(Path(labels), tier, phones), len(y))
        # Long audio is inverted in pieces. This tells each of them its part of the transcription.
        places = align(modes, self._stay, len(y), lambda part: self.model.acoustic_scores(y[part]))
        alignment = {"places": places, "modes": modes[places]}
        return self.track(frames | alignment, method=method)

    @property
    def model(self) -> JumpLinear:
        """The one model: nothing in its training is random, so an ensemble would add nothing."""
        return self.members[0]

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
        return weights, 2 * len(overall.observation)

    def _start(self, sample: list[Batch], sequences: list[Pair]) -> None:
        """Share each utterance's frames evenly among its states."""
        shared = []
        for batch in sample:
            frames = int(batch["lengths"])
            modes = self.spell(batch["segments"][0], frames)
            shared.append(modes[torch.arange(frames) * len(modes) // frames])
        self.model.start_from(sequences, shared)

    def _expect(self, model: JumpLinear, batch: Batch, epoch: int) -> Statistics:
        graph, static = self._transcription_graph(batch), epoch < _STATIC_EPOCHS
        return model.expect(graph, *self._standardised(batch), batch["lengths"], static)

    def _transcription_graph(self, batch: Batch) -> ModeGraph:
        utterances = zip(batch["segments"], batch["lengths"].tolist(), strict=True)
        return ModeGraph.left_to_right([self.spell(*each) for each in utterances], self._stay)

    def _search(self, model: JumpLinear, batch: Batch) -> tuple[ModeGraph, float]:
        if "places" in batch:
            places = batch["places"][0]
            modes = batch["modes"][0, places.diff(prepend=places[:1] - 1) > 0]
            return ModeGraph.left_to_right([modes], self._stay), _TRANSCRIPTION_PRUNE
        if "segments" in batch and self.transcribed:
            return self._transcription_graph(batch), _TRANSCRIPTION_PRUNE
        return super()._search(model, batch)

    def spell(self, segments: Sequence[Segment], frames: int) -> Tensor:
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
