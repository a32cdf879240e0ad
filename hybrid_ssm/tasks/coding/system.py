"""Training and scoring the three speech coders."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from torch import Tensor

from hybrid_ssm.data.audio.description import AudioDescription
from hybrid_ssm.seeds import seed_of
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.coding.celp import CELPCoder
from hybrid_ssm.tasks.coding.dpcm import DPCMCoder
from hybrid_ssm.tasks.coding.message import require_noise
from hybrid_ssm.tasks.coding.model import DECODERS, Coder
from hybrid_ssm.tasks.coding.predictors import envelope
from hybrid_ssm.tasks.coding.quality import SpeechQuality
from hybrid_ssm.tasks.coding.vocoder import PulseCoder
from hybrid_ssm.training.em import EMSystem, Statistics
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTENING = 10  # seconds of audio that go to TensorBoard


class Codec(EMSystem):
    """Baum-Welch for a `Coder`, which is scored through a clean channel and a noisy one.

    Args:
        modes: the number of predictors.
        order: the samples that each looks back.
        frame: the seconds for which the encoder keeps a predictor.
        floor: white noise under each frame's spectrum, as a share of its power. More of it costs
            prediction gain, and makes a wrong mode do less harm.
        caution: how far the encoder shuns changes of mode that a noisy channel makes costly.
        channel_noise: on the modes' levels, in validation and test.
    """

    model_type: ClassVar[type[Coder]] = Coder
    needs = AudioDescription
    monitor = ""
    exact = True
    max_epochs = 5
    sample_frames = 1_000_000

    rate = FromModel()
    encode = FromModel()
    decode = FromModel()
    estimate_channel = FromModel()
    maximise = FromModel()

    def __init__(
        self,
        modes: int = 16,
        order: int = 10,
        frame: float = 0.01,
        floor: float = 1e-4,
        caution: float = 1.0,
        channel_noise: float = 1.0,
    ) -> None:
        super().__init__()
        self.settings.pop("patience", None)  # the base's, which ``**settings`` seem to take
        require(1 <= modes <= 256, "modes", "1 to 256", modes)
        require(1 <= order <= 64, "order", "1 to 64", order)
        require(0.001 <= frame <= 0.1, "frame", "0.001 to 0.1 seconds", frame)
        require(1e-9 <= floor <= 1, "floor", "a share from 1e-9 to 1", floor)
        require(0 <= caution <= 1e6, "caution", "0 to 1e6", caution)
        require_noise("channel_noise", channel_noise)
        self.channel_noise = channel_noise

    def initialise(self, sample: list[Batch]) -> None:
        self.trained.initialise([samples for batch in sample for samples in _unpadded(batch)])

    def expect(self, batch: Batch) -> Statistics:
        return self.trained.expect(_unpadded(batch))

    def log_prior(self) -> Tensor:
        return self.trained.bank.log_prior()

    def make_metric(self) -> SpeechQuality:
        return SpeechQuality(self.rate, ["clean channel", *DECODERS])

    def assess(self, batch: Batch) -> None:
        for name, samples in zip(batch["name"], _unpadded(batch), strict=True):
            for version, decoded in self._versions(name, samples).items():
                self.metric.update(version, decoded, samples)

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.tasks.coding.plots import plot_envelopes, plot_errors

        samples = _unpadded(batch)[0][: _LISTENING * self.rate]
        versions = self._versions(batch["name"][0], samples)
        stage = "test" if self.trainer.testing else "val"
        for name, audio in {"original": samples, **versions}.items():
            tag = f"{stage}_audio/{name.replace(' ', '_')}"
            self.board.add_audio(tag, audio.clip(-1, 1)[None], self.epochs_done, self.rate)
        bank = self.trained.bank
        spectra = envelope(bank.predictors[bank.levels.argsort()], 512)
        return {
            "predictors": plot_envelopes(spectra.numpy(force=True), self.rate),
            "errors": plot_errors(samples, versions, self.rate),
        }

    def _versions(self, name: str, samples: np.ndarray) -> dict[str, np.ndarray]:
        """An utterance through each decoder, with noise that depends on its name alone."""
        sent = self.encode((samples, self.rate))
        received = sent.through(self.channel_noise, seed=seed_of(name))
        versions = {"clean channel": self.decode(sent, "filter")}
        return versions | {decoder: self.decode(received, decoder) for decoder in DECODERS}


class DPCM(Codec):
    """Sends each frame's prediction error at unit power, and its gain on the side.

    Args:
        excitation_order: of the autoregression by which a Kalman filter cleans a noisy excitation.
        settings: those of `Codec`.
    """

    name = "dpcm"
    model_type = DPCMCoder

    def __init__(self, *, excitation_order: int = 2, **settings: Any) -> None:
        super().__init__(**settings)
        require(1 <= excitation_order <= 32, "excitation_order", "1 to 32", excitation_order)


class CELP(Codec):
    """Sends a codeword's index for each subframe, and its gain and pitch on the side.

    Args:
        subframes: the codewords in a frame.
        codewords: the size of the codebook.
        weighting: 1 searches for the best SNR; less moves the error under the formants.
        settings: those of `Codec`.
    """

    name = "celp"
    model_type = CELPCoder
    max_epochs = 4

    def __init__(
        self, *, subframes: int = 2, codewords: int = 128, weighting: float = 0.8, **settings: Any
    ) -> None:
        super().__init__(**settings)
        require(subframes >= 1, "subframes", "1 or more", subframes)
        require(1 <= codewords <= 4096, "codewords", "1 to 4,096", codewords)
        require(0 <= weighting <= 1, "weighting", "0 to 1", weighting)


class Vocoder(Codec):
    """Voiced modes are driven by pulses and unvoiced ones by noise, so the mode carries voicing.

    Args:
        floor: white noise under each frame's spectrum, as a share of its power.
        unvoiced: the share of the predictors that are for unvoiced speech.
        settings: those of `Codec`.
    """

    name = "vocoder"
    model_type = PulseCoder

    def __init__(self, *, floor: float = 1e-5, unvoiced: float = 0.25, **settings: Any) -> None:
        super().__init__(floor=floor, **settings)
        modes = self.hparams["modes"]
        require(modes >= 2, "modes", "2 or more, for voiced and unvoiced speech", modes)
        require(0 < unvoiced < 1, "unvoiced", "a share between 0 and 1", unvoiced)


def _unpadded(batch: Batch) -> list[np.ndarray]:
    pairs = zip(batch["features"], batch["lengths"], strict=True)
    return [samples[:length].numpy(force=True) for samples, length in pairs]
