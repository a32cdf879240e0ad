"""Features from the layers of pretrained speech encoders, at the frames of the cepstra."""

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.features.level import speech_level
from hybrid_ssm.features.pretrained import RATE, Encoder, load_encoder
from hybrid_ssm.settings import construct, plain, require

# Attention costs the square of the length, so long audio is heard in overlapping windows.
_WINDOW, _OVERLAP = 500, 50  # frames
_LEVEL = 0.1  # the RMS that loud speech is brought to, for the encoders that depend on the level
_one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class SelfSupervised:
    """Frozen pretrained encoders, whose features join the cepstra.

    Args:
        model: a name on the Hugging Face hub or a folder, or a list of them; none by default.
        layers: the transformer layers to use, counted from 1, or a list of them for each model.
            Later ones are never run.
        own_preprocessing: normalise a waveform only if its model's ``do_normalize`` says so.
            Without this, all but Whisper's are.
    """

    model: list[str] | str | None = None
    layers: tuple[int, ...] | tuple[tuple[int, ...], ...] = (2, 4)
    own_preprocessing: bool = True

    def __post_init__(self) -> None:
        for layers in self._layers:
            require(min(layers, default=0) >= 1, "layers", "numbers from 1 up", self.layers)
            require(len({*layers}) == len(layers), "layers", "each only once", self.layers)
        fits = not self.model or len(self._layers) == len(self.models)
        require(fits, "layers", "one list, or one for each model", self.layers)

    @classmethod
    def described(cls, description: Mapping[str, Any]) -> "SelfSupervised":
        """The encoders that this result of `describe` names, wherever they are by now."""
        settings = {key: value for key, value in description.items() if key not in ("size", "mark")}
        return construct(cls, settings).anchored()

    @property
    def models(self) -> list[str]:
        """The name or folder of each."""
        return [self.model] if isinstance(self.model, str) else list(self.model or ())

    def anchored(self) -> "SelfSupervised":
        """The same models, under names that hold in any working directory.

        A folder that is gone, as on another machine, is looked for in the working directory.
        """
        names = [_anchored(name) for name in self.models]
        return replace(self, model=names[0] if len(names) == 1 else names) if self.model else self

    def encoders(self) -> list[tuple[Encoder, list[int]]]:
        """Each model, which is loaded once, with its layers."""
        with _one_at_a_time:
            pairs = zip(self.models, self._layers, strict=True)
            return [(load_encoder(name, max(layers)), sorted(layers)) for name, layers in pairs]

    def describe(self) -> dict[str, Any]:
        """The settings, a layer's ``size`` (with several models, each's), and the weights' mark."""
        encoders = self.encoders()
        sizes = [encoder.size for encoder, layers in encoders for _ in layers]
        return {
            **plain(self),
            "size": sizes if len(encoders) > 1 else sizes[0],
            "mark": " ".join(encoder.mark for encoder, _ in encoders),
        }

    @property
    def _layers(self) -> list[Any]:
        nested = self.layers and not isinstance(self.layers[0], int)
        return list(self.layers) if nested else [self.layers] * max(1, len(self.models))


def layer_sizes(description: Mapping[str, Any] | None) -> list[int]:
    """The number of features in each layer, from the result of `SelfSupervised.describe`."""
    if not description:
        return []
    size = description["size"]
    return size if isinstance(size, list) else [size] * np.size(description["layers"])


class Embedding:
    """The features ``(T, layers, size)`` of ``samples (N,)`` at `RATE`, at ``times (T,)``.

    They are float16, and only the slice that is asked for gets computed. The layers of a narrower
    model are filled up with zeros.
    """

    def __init__(self, source: SelfSupervised, samples: np.ndarray, times: np.ndarray) -> None:
        self.source, self.samples, self.times = source, samples, times
        self.encoders = source.encoders()
        for name, (encoder, _) in zip(source.models, self.encoders, strict=True):
            if len(samples) < encoder.span:
                raise InputError(f"the audio is shorter than one frame of {name}")
        blocks = np.array_split(samples, math.ceil(len(samples) / RATE / 0.04))
        self.gain = _LEVEL / speech_level(np.array([[block.var()] for block in blocks])) ** 0.5

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> np.ndarray:
        size = max(encoder.size for encoder, _ in self.encoders)
        parts = [self._at(self.times[frames], *each) for each in self.encoders]
        return np.hstack([np.pad(x, ((0, 0), (0, 0), (0, size - x.shape[2]))) for x in parts])

    def _at(self, times: np.ndarray, encoder: Encoder, layers: list[int]) -> np.ndarray:
        last = (len(self.samples) - encoder.span) // encoder.hop
        places = ((times * RATE - encoder.centre) / encoder.hop).clip(0, last)
        windows = range(int(places[0]) // _WINDOW, math.ceil(places[-1]) // _WINDOW + 1)
        states = np.vstack([self._window(index * _WINDOW, encoder, layers) for index in windows])
        places = places - windows[0] * _WINDOW
        before, after = states[places.astype(int)], states[np.ceil(places).astype(int)]
        share = (places % 1).astype(np.float32)[:, None, None]
        return (before + share * (after - before)).astype(np.float16)

    def _window(self, start: int, encoder: Encoder, layers: list[int]) -> np.ndarray:
        first, end = max(0, start - _OVERLAP), start + _WINDOW + _OVERLAP
        samples = self.samples[first * encoder.hop : (end - 1) * encoder.hop + encoder.span]
        samples = self.gain * (samples - samples.mean(dtype=float))
        if not self.source.own_preprocessing and encoder.network.config.model_type != "whisper":
            samples = samples / (samples.std() or 1)
        with _one_at_a_time:
            return encoder.states(samples.astype(np.float32), layers)[start - first :][:_WINDOW]


def _anchored(name: str) -> str:
    path = Path(name)
    if path.is_absolute() and not path.is_dir():
        path = Path(path.name)
    return str(path.resolve()) if path.is_dir() else name
