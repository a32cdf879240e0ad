"""Features from the layers of a pretrained speech model: wav2vec2, HuBERT or WavLM."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import require

RATE = 16000  # Hz, of all these models
_FAMILIES = ("wav2vec2", "hubert", "wavlm")
# Attention costs the square of the length, so long audio is heard in overlapping windows.
_WINDOW, _OVERLAP = 500, 50  # frames
_one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class SelfSupervised:
    """A frozen pretrained model, whose features join the cepstra.

    Args:
        model: its name on the Hugging Face hub, or its folder; none by default.
        layers: the transformer layers to use, counted from 1. Later ones are never run.
    """

    model: str | None = None
    layers: tuple[int, ...] = (2, 4)

    def __post_init__(self) -> None:
        require(min(self.layers, default=0) >= 1, "layers", "numbers from 1 up", self.layers)
        require(len({*self.layers}) == len(self.layers), "layers", "each only once", self.layers)

    def anchored(self) -> "SelfSupervised":
        """The same model, under a name that holds in any working directory.

        A folder that is gone, as on another machine, is looked for in the working directory.
        """
        path = Path(self.model or "")
        if path.is_absolute() and not path.is_dir():
            path = Path(path.name)
        return replace(self, model=str(path.resolve())) if self.model and path.is_dir() else self

    @property
    def network(self) -> Any:
        """The model, down to the deepest layer in use. It is loaded once."""
        with _one_at_a_time:
            return _load(str(self.model), max(self.layers))

    def describe(self) -> dict[str, Any]:
        """The size of a layer's features, and a number that tells these weights from others."""
        last = self.network.encoder.layers[-1].feed_forward.output_dense.weight
        mark = float(last.detach().double().abs().sum())
        return {"size": self.network.config.hidden_size, "mark": f"{mark:.7g}"}


class Embedding:
    """The features ``(T, layers, size)`` of ``samples (N,)`` at `RATE`, at ``times (T,)``.

    They are float16, and only the slice that is asked for gets computed.
    """

    def __init__(self, source: SelfSupervised, samples: np.ndarray, times: np.ndarray) -> None:
        self.source, self.samples = source, samples
        config = source.network.config
        self.hop, self.span = 1, 1
        for kernel, stride in zip(config.conv_kernel, config.conv_stride, strict=True):
            self.span, self.hop = self.span + (kernel - 1) * self.hop, self.hop * stride
        if len(samples) < self.span:
            raise InputError(f"the audio is shorter than one frame of {source.model}")
        self.frames = (len(samples) - self.span) // self.hop + 1
        self.places = ((times * RATE - self.span / 2) / self.hop).clip(0, self.frames - 1)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, frames: slice) -> np.ndarray:
        places = self.places[frames]
        windows = range(int(places[0]) // _WINDOW, math.ceil(places[-1]) // _WINDOW + 1)
        states = np.vstack([self._window(index * _WINDOW) for index in windows])
        places = places - windows[0] * _WINDOW
        before, after = states[places.astype(int)], states[np.ceil(places).astype(int)]
        share = (places % 1).astype(np.float32)[:, None, None]
        return (before + share * (after - before)).astype(np.float16)

    def _window(self, start: int) -> np.ndarray:
        first, end = max(0, start - _OVERLAP), start + _WINDOW + _OVERLAP
        samples = self.samples[first * self.hop : (end - 1) * self.hop + self.span].astype(float)
        samples = (samples - samples.mean()) / (samples.std() or 1)
        network, outputs = self.source.network, []

        def keep(_layer: Any, _inputs: Any, output: Any) -> None:
            outputs.append(output[0] if isinstance(output, tuple) else output)

        with _one_at_a_time, torch.no_grad():
            layers = [network.encoder.layers[number - 1] for number in sorted(self.source.layers)]
            hooks = [layer.register_forward_hook(keep) for layer in layers]
            try:
                network(torch.from_numpy(samples).float()[None])
            finally:
                for hook in hooks:
                    hook.remove()
        return torch.stack(outputs, 2)[0, start - first :][:_WINDOW].numpy()


@lru_cache(maxsize=2)
def _load(name: str, depth: int) -> Any:
    try:
        import transformers
    except ImportError:
        raise InputError(
            "self-supervised features need transformers: run `make setup`, or "
            '`pip install ".[ssl]"` in the clone'
        ) from None
    if Path(name).is_absolute() and not Path(name).is_dir():
        raise InputError(f"{name}: no such folder; put the model there or in the working directory")
    with _loading(name, transformers.logging):
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    if config.model_type not in _FAMILIES:
        raise InputError(f"{name}: a {config.model_type} model, not one of {', '.join(_FAMILIES)}")
    if depth > config.num_hidden_layers:
        raise InputError(f"{name}: it has {config.num_hidden_layers} layers, not {depth}")
    config.num_hidden_layers = depth
    with _loading(name, transformers.logging), torch.random.fork_rng([]):
        network, report = transformers.AutoModel.from_pretrained(
            name, config=config, dtype=torch.float32, output_loading_info=True
        )
    if missing := sorted(set(report["missing_keys"]) - {"masked_spec_embed"}):
        raise InputError(f"{name}: its weights lack {missing[0]}")
    return network.eval()


@contextmanager
def _loading(name: str, logging: Any) -> Iterator[None]:
    """Silence the report on the layers that are left out, and put any failure in one line."""
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    except Exception as error:  # the hub, the config parser and each weight format have their own
        cause = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise InputError(f"{name}: cannot load this model ({cause})") from error
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
