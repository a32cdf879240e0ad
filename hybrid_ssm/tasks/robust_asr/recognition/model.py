"""The trained recogniser of connected digits."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.etsi import C0, LOG_ENERGY, audible
from hybrid_ssm.features.mfcc import slopes
from hybrid_ssm.nn.bank import Standardiser
from hybrid_ssm.tasks.robust_asr.model import CepstralModel, Speech
from hybrid_ssm.tasks.robust_asr.pauses import segments
from hybrid_ssm.tasks.robust_asr.recognition.words import WordModels
from hybrid_ssm.training.checkpoint import load_model

_SEGMENT = 6000  # frames decoded at once
_SIZE = 3 * (C0 + 1)


class RecognizerModel(CepstralModel):
    """Whole-word HMMs in a free loop. The settings are those of `DigitRecognizer`."""

    name = "digit_recognizer"

    def __init__(self, description: Aurora2Description, settings: Mapping[str, Any]) -> None:
        super().__init__(description)
        self.words, self.penalty = description["words"], settings["penalty"]
        self.scale = Standardiser(_SIZE)
        gaussians = max(settings["gaussians"], settings["silence_gaussians"])
        self.hmms = WordModels(len(self.words), settings["states"], gaussians, _SIZE)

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
            for run in segments(features[:, LOG_ENERGY], _SEGMENT)
            for word in self.hmms.decode(self.scale(self.with_deltas(features[run])), self.penalty)
        ]

    def load_enhancer(self, path: Path) -> Any:
        """The enhancer in a checkpoint, provided that it suits this recogniser."""
        enhancer = load_model(path)
        with naming(path):
            if not hasattr(enhancer, "enhance"):
                raise InputError(f"its {enhancer.name} does not enhance features")
            self.require_front_end(enhancer.front_end, "this enhancer")
        return enhancer

    def with_deltas(self, features: np.ndarray) -> Tensor:
        """``(T, 39)``: c1 to c12 and c0 of the audible frames, with deltas and accelerations."""
        statics = features[audible(features) | ~audible(features).any(), : C0 + 1]
        velocity = slopes(statics, 3)
        return torch.from_numpy(np.hstack([statics, velocity, slopes(velocity)])).to(self.device)
