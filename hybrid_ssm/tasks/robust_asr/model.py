"""What the models that work on the ETSI front end's features share."""

import numpy as np

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.features.etsi import ETSI, SIZE
from hybrid_ssm.formats.audio.reader import Audio, audio_name
from hybrid_ssm.settings import require
from hybrid_ssm.training.model import Model

# Audio, a file of raw audio or of HTK features, or features (T, 14).
Speech = Audio | np.ndarray


class CepstralModel(Model):
    """Keeps the front end that it was trained with, and works with no other."""

    def __init__(self, description: Aurora2Description) -> None:
        super().__init__(description)
        self.front_end = ETSI(**description["front_end"])
        self.audio_channel = description.get("audio_channel")

    def require_front_end(self, other: ETSI, whose: str) -> None:
        """Refuse features that were made in another way."""
        if other != self.front_end:
            raise InputError(
                f"{whose} has {other}, but the {self.name} was trained on {self.front_end}"
            )

    def features(self, speech: Speech) -> np.ndarray:
        """The front end's features ``(T, 14)``: c1 to c12, c0 and the log energy."""
        if not isinstance(speech, np.ndarray):
            with naming(audio_name(speech)):
                return self.front_end.read(speech, channel=self.audio_channel)
        shaped = speech.ndim == 2 and speech.shape[1] == SIZE and len(speech) > 0
        require(shaped, "speech", f"(samples, rate), or features (frames, {SIZE})", speech.shape)
        if not np.isfinite(speech).all():
            raise InputError("the features hold NaN or infinite values")
        return speech.astype(float)
