"""A recogniser of connected digits, after Aurora2's reference back end."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.etsi import C0, LOG_ENERGY, audible
from hybrid_ssm.features.mfcc import slopes
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.robust_asr.cepstral import CepstralSystem, Speech, condition_of, utterances
from hybrid_ssm.tasks.robust_asr.conditions import WordAccuracy, word_errors
from hybrid_ssm.tasks.robust_asr.pauses import pieces
from hybrid_ssm.tasks.robust_asr.recognition.words import WordModels
from hybrid_ssm.training.checkpoint import load
from hybrid_ssm.training.em import Statistics
from hybrid_ssm.training.system import Batch

_PIECE = 6000  # frames decoded at once
_WARM_UP, _ROUND = 3, 2  # epochs before pauses are allowed, and between splittings


class DigitRecognizer(CepstralSystem):
    """Whole-word HMMs, from a flat start by Baum-Welch with mixture splitting.

    Args:
        states: in each word.
        gaussians: in each state of a word. From epoch 5 they grow by half every second epoch.
        silence_gaussians: in each state of silence.
        floor: the least variance, as a share of the data's.
        penalty: what each word costs in decoding, in nats. More gives fewer insertions.
        enhancer: a checkpoint that cleans the validation and test features before they are scored.
    """

    name = "digit_recognizer"

    def __init__(
        self,
        states: int = 16,
        gaussians: int = 6,
        silence_gaussians: int = 12,
        floor: float = 0.2,
        penalty: float = 60.0,
        enhancer: Path | None = None,
    ) -> None:
        super().__init__()
        require(states >= 3, "states", "3 or more", states)
        require(gaussians >= 1, "gaussians", "1 or more", gaussians)
        require(silence_gaussians >= 1, "silence_gaussians", "1 or more", silence_gaussians)
        require(floor > 0, "floor", "a share above 0", floor)
        require(abs(penalty) <= 500, "penalty", "-500 to 500", penalty)
        self.states, self.gaussians, self.silence_gaussians = states, gaussians, silence_gaussians
        self.floor, self.penalty, self.enhancer = floor, penalty, enhancer

    def build(self, description: dict[str, Any]) -> None:
        super().build(description)
        self.words: list[str] = description["words"]
        most = max(self.gaussians, self.silence_gaussians)
        self.scale = Standardiser(39)
        self.model = WordModels(len(self.words), self.states, most, 39)

    def check(self, datamodule: Any) -> None:
        super().check(datamodule)
        _ = self._enhancer  # a bad one is refused before the training, not after it
        problems = [
            f"{item['file']}: the name gives no transcript, as FAK_3Z82A does (Z is zero, O is oh)"
            for items in datamodule.splits.values()
            for item in items
            if not item["words"]
        ]
        for item in datamodule.splits["train"]:
            frames, words = audible(item["features"]).sum(), len(item["words"])
            if frames < self.model.least_frames(words):
                problems.append(f"{item['file']}: {frames} frames are too few for {words} word(s)")
        if problems:
            raise InputError("\n".join(dict.fromkeys(problems)))

    def initialise(self, sample: list[Batch]) -> None:
        self.scale.fit(torch.cat([self._streams(x) for b in sample for x in utterances(b)]))

    def expect(self, batch: Batch) -> Statistics:
        pairs = [
            (self.scale(self._streams(x)), [self.words.index(word) for word in words])
            for x, words in zip(utterances(batch), batch["words"], strict=True)
        ]
        return self.model.expect(pairs, pauses=self.current_epoch >= _WARM_UP)

    def maximise(self, statistics: Statistics) -> dict[str, float]:
        self.model.maximise(statistics, self.floor)
        rounds = max(0, (self.current_epoch + 1 - _WARM_UP) // _ROUND)
        size = round(1.5 ** min(rounds, 20) + 0.4)
        sizes = torch.full((len(self.model.mixtures.weights),), min(size, self.gaussians))
        sizes[-3:] = min(2 * size - 1, self.silence_gaussians)
        self.model.mixtures.split(sizes.to(self.device))
        return {"gaussians": float(sizes[0])}

    @torch.no_grad()
    def recognize(self, speech: Speech, enhancer: Any = None) -> list[str]:
        """The words in a file, in ``(samples, sample_rate)`` or in features ``(T, 14)``.

        ``enhancer`` is a loaded one, to clean the features first.
        """
        features = self.features(speech)
        if not audible(features).any():
            return []
        features = features[audible(features)]
        if enhancer is not None:
            self.require_front_end(enhancer.front_end, "the enhancer")
            features = enhancer.enhance(features)
        return [
            self.words[word]
            for piece in pieces(features[:, LOG_ENERGY], _PIECE)
            for word in self.model.decode(self.scale(self._streams(features[piece])), self.penalty)
        ]

    def load_enhancer(self, path: Path) -> Any:
        """The enhancer in a checkpoint, provided that it suits this recogniser."""
        enhancer: Any = load(path)
        with naming(path):
            if not hasattr(enhancer, "enhance"):
                raise InputError(f"its {enhancer.name} does not enhance features")
            self.require_front_end(enhancer.front_end, "this enhancer")
        return enhancer

    def make_metric(self) -> WordAccuracy:
        return WordAccuracy()

    def assess(self, batch: Batch) -> None:
        for index, features in enumerate(utterances(batch)):
            truth, guess = batch["words"][index], self.recognize(features, self._enhancer)
            self.metric.update(*condition_of(batch, index), len(truth), word_errors(truth, guess))

    @cached_property
    def _enhancer(self) -> Any:
        return self.enhancer and self.load_enhancer(self.enhancer)

    def _streams(self, features: np.ndarray) -> Tensor:
        """``(T, 39)``: c1 to c12 and c0 of the audible frames, with slopes and curvatures."""
        statics = features[audible(features) | ~audible(features).any(), : C0 + 1]
        velocity = slopes(statics, 3)
        return torch.from_numpy(np.hstack([statics, velocity, slopes(velocity)])).to(self.device)
