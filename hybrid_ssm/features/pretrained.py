"""The first layers of a pretrained speech encoder: Whisper's, wav2vec2, HuBERT or WavLM."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import gelu

from hybrid_ssm.errors import InputError

RATE = 16000  # Hz, of all these models

_UNUSED = "masked_spec_embed", "decoder.", "layer_norm."  # the last is after Whisper's top layer


class Encoder:
    """A frozen ``network``, with the ``extractor`` that prepares its input.

    Frame ``t`` has its centre at the sample ``centre + t * hop``, and the first needs ``span``.
    """

    hop: int
    span: int
    centre: float

    def __init__(self, network: Any, extractor: Any) -> None:
        self.network, self.extractor = network.eval(), extractor
        self.size = network.config.hidden_size

    @cached_property
    def mark(self) -> str:
        """A checksum of the weights. It leaves out their names, which transformers may change."""
        checksum = 0
        for name, weights in sorted(self.network.state_dict().items()):
            if not name.startswith(_UNUSED):
                checksum = zlib.crc32(weights.contiguous().numpy().data, checksum)
        return f"crc32:{checksum:08x}"

    @torch.no_grad()
    def states(self, samples: np.ndarray, layers: Sequence[int]) -> np.ndarray:
        """The outputs ``(T, layers, size)`` of these layers, counted from 1, for ``(N,)``."""
        outputs = self._outputs(samples)
        return torch.stack([outputs[number - 1][0] for number in layers], 1).numpy()

    def _outputs(self, samples: np.ndarray) -> list[Tensor]:
        raise NotImplementedError

    def _prepared(self, samples: np.ndarray) -> Tensor:
        inputs = self.extractor(samples, sampling_rate=RATE, padding="longest", return_tensors="pt")
        return inputs[self.extractor.model_input_names[0]].float()


class _Wav2Vec2(Encoder):
    """Convolutions on the waveform, then a transformer. HuBERT and WavLM are built alike."""

    def __init__(self, network: Any, extractor: Any) -> None:
        super().__init__(network, extractor)
        config, self.hop, self.span = network.config, 1, 1
        for kernel, stride in zip(config.conv_kernel, config.conv_stride, strict=True):
            self.span, self.hop = self.span + (kernel - 1) * self.hop, self.hop * stride
        self.centre = self.span / 2

    def _outputs(self, samples: np.ndarray) -> list[Tensor]:
        outputs: list[Tensor] = []

        def keep(_layer: Any, _inputs: Any, output: Any) -> None:
            outputs.append(output[0] if isinstance(output, tuple) else output)

        # The model's own list of states has its last one normalised, in some of the variants.
        hooks = [layer.register_forward_hook(keep) for layer in self.network.encoder.layers]
        try:
            self.network(self._prepared(samples))
        finally:
            for hook in hooks:
                hook.remove()
        return outputs


class _Whisper(Encoder):
    """Two convolutions on log mel spectra, then a transformer.

    Whisper pads all audio to 30 s. Here its position embeddings are cut to length instead.
    """

    def __init__(self, network: Any, extractor: Any) -> None:
        super().__init__(network.encoder, extractor)
        self.hop, self.span, self.centre = 2 * extractor.hop_length, extractor.n_fft, 0

    def _outputs(self, samples: np.ndarray) -> list[Tensor]:
        network, outputs = self.network, []
        hidden = gelu(network.conv2(gelu(network.conv1(self._prepared(samples))))).mT
        hidden = hidden + network.embed_positions.weight[: hidden.shape[1]]
        for layer in network.layers:
            outputs.append(hidden := layer(hidden, None))
        return outputs


_FAMILIES = {"whisper": _Whisper, "wav2vec2": _Wav2Vec2, "hubert": _Wav2Vec2, "wavlm": _Wav2Vec2}


@lru_cache(maxsize=4)
def load_encoder(name: str, depth: int) -> Encoder:
    """The model of this folder or name on the Hugging Face hub, down to layer ``depth``."""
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
    if config.model_type == "whisper":
        config.decoder_layers = 0
    with _loading(name, transformers.logging), torch.random.fork_rng([]):
        network, report = transformers.AutoModel.from_pretrained(
            name, config=config, dtype=torch.float32, output_loading_info=True
        )
        extractor = _extractor(transformers, name, config)
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith(_UNUSED)):
        raise InputError(f"{name}: its weights lack {missing[0]}")
    if extractor.sampling_rate != RATE:
        raise InputError(f"{name}: it takes audio at {extractor.sampling_rate} Hz, not {RATE}")
    return _FAMILIES[config.model_type](network, extractor)


def _extractor(transformers: Any, name: str, config: Any) -> Any:
    """The model's own preprocessing; for a folder that states none, that of its family."""
    whisper = config.model_type == "whisper"
    kind = (
        transformers.WhisperFeatureExtractor if whisper else transformers.Wav2Vec2FeatureExtractor
    )
    if Path(name).is_dir() and not any(Path(name).glob("*processor_config.json")):
        return kind(feature_size=config.num_mel_bins if whisper else 1)
    return kind.from_pretrained(name)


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
