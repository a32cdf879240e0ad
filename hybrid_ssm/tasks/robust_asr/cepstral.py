"""What the systems that work on the ETSI front end's features share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.etsi import ETSI, SIZE
from hybrid_ssm.formats.audio.reader import Audio
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.robust_asr.conditions import Condition
from hybrid_ssm.training.em import EMSystem
from hybrid_ssm.training.system import Batch

# Audio, a file of raw audio or of HTK features, or features (T, 14).
Speech = Audio | np.ndarray


class CepstralSystem(EMSystem):
    """Keeps the front end that it was trained with, and works with no other."""

    needs = Aurora2Description

    def build(self, description: dict[str, Any]) -> None:
        self.front_end = ETSI(**description["front_end"])

    def check(self, datamodule: Any) -> None:
        self.require_front_end(datamodule.front_end, "data.front_end")

    def require_front_end(self, other: ETSI, whose: str) -> None:
        """Refuse features that were made in another way."""
        if other != self.front_end:
            raise InputError(
                f"{whose} has {other}, but the {self.name} was trained on {self.front_end}"
            )

    def features(self, speech: Speech) -> np.ndarray:
        """The front end's features ``(T, 14)``: c1 to c12, c0 and the log energy."""
        if not isinstance(speech, np.ndarray):
            with naming("audio" if isinstance(speech, tuple) else speech):
                return self.front_end.read(speech)
        shaped = speech.ndim == 2 and speech.shape[1] == SIZE and len(speech) > 0
        require(shaped, "speech", f"(samples, rate), or features (frames, {SIZE})", speech.shape)
        if not np.isfinite(speech).all():
            raise InputError("the features hold NaN or infinite values")
        return speech.astype(float)


def utterances(batch: Batch, key: str = "features") -> Iterator[np.ndarray]:
    """Each utterance's frames ``(T, 14)``, without the padding."""
    for frames, length in zip(batch[key], batch["lengths"].tolist(), strict=True):
        yield frames[:length].numpy(force=True)


def condition_of(batch: Batch, index: int) -> tuple[Condition, str]:
    """An utterance's condition, and the name that its string has in every condition."""
    condition = Condition(*(batch[key][index] for key in Condition._fields))
    return condition, batch["string"][index]
