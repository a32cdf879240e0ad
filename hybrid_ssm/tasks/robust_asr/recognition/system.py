"""A recogniser of connected digits, after Aurora2's reference back end."""

from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.etsi import audible
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.robust_asr.cepstral import CepstralSystem, condition_of, utterances
from hybrid_ssm.tasks.robust_asr.conditions import WordAccuracy, word_errors
from hybrid_ssm.tasks.robust_asr.recognition.model import RecognizerModel
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch

_WARM_UP, _ROUND = 3, 2  # epochs before pauses are allowed, and between splittings


class DigitRecognizer(CepstralSystem, EMSystem):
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
    model_type = RecognizerModel
    max_epochs = 16

    words = FromModel()
    recognize = FromModel()
    load_enhancer = FromModel()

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
        self.gaussians, self.silence_gaussians = gaussians, silence_gaussians
        self.floor, self.enhancer = floor, enhancer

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
            if frames < self.trained.hmms.least_frames(words):
                problems.append(f"{item['file']}: {frames} frames are too few for {words} word(s)")
        if problems:
            raise InputError("\n".join(dict.fromkeys(problems)))

    def initialise(self, sample: list[Batch]) -> None:
        frames = [self.trained.with_deltas(x) for batch in sample for x in utterances(batch)]
        self.trained.scale.fit(torch.cat(frames))

    def expect(self, batch: Batch) -> Statistics:
        pairs = [
            (
                self.trained.scale(self.trained.with_deltas(x)),
                [self.words.index(word) for word in words],
            )
            for x, words in zip(utterances(batch), batch["words"], strict=True)
        ]
        return self.trained.hmms.expect(pairs, pauses=self.current_epoch >= _WARM_UP)

    def maximise(self, statistics: Statistics) -> dict[str, float]:
        self.trained.hmms.maximise(statistics, self.floor)
        rounds = max(0, (self.current_epoch + 1 - _WARM_UP) // _ROUND)
        size = round(1.5 ** min(rounds, 20) + 0.4)
        sizes = torch.full((len(self.trained.hmms.mixtures.weights),), min(size, self.gaussians))
        sizes[-3:] = min(2 * size - 1, self.silence_gaussians)
        self.trained.hmms.mixtures.split(sizes.to(self.device))
        return {"gaussians": float(sizes[0])}

    def make_metric(self) -> WordAccuracy:
        return WordAccuracy()

    def assess(self, batch: Batch) -> None:
        for index, features in enumerate(utterances(batch)):
            truth, guess = batch["words"][index], self.recognize(features, self._enhancer)
            self.metric.update(*condition_of(batch, index), len(truth), word_errors(truth, guess))

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> list[Any]:
        """Each utterance's words."""
        return [self.recognize(features, self._enhancer) for features in utterances(batch)]

    @cached_property
    def _enhancer(self) -> Any:
        return self.enhancer and self.load_enhancer(self.enhancer)
