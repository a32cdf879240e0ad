"""Quality against channel noise, and speed, of trained coders on their own test splits.

python -m benchmarks.codec CKPT... [--plot FILE]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import hybrid_ssm as hs
from hybrid_ssm.data.audio.datamodule import AudioDataModule
from hybrid_ssm.evaluation.plots import save_figure
from hybrid_ssm.inference.markov.modulated import MarkovModulated, modulated_smoother
from hybrid_ssm.inference.markov.noisy_chain import chain_filter
from hybrid_ssm.tasks.coding.message import Message
from hybrid_ssm.tasks.coding.model import DECODERS, Coder
from hybrid_ssm.tasks.coding.quality import SpeechQuality

NOISES = [0.25, 0.5, 1.0, 2.0, 4.0]
TITLES = {"dpcm": "DPCM", "celp": "CELP", "vocoder": "Vocoder"}
SCORES = ["SNR", "segmental SNR", "spectral distortion", "SNR against clean decoding"]


class Trial:
    """A coder with its test utterances, encoded once."""

    def __init__(self, checkpoint: Path, seeds: int, caution: float | None = None) -> None:
        system = hs.load(checkpoint)
        self.codec: Coder = system.trained
        self.codec.name = system.name
        if caution is not None:
            self.codec.caution = caution
        data = AudioDataModule(**system.data["settings"])
        self.originals = [item["features"] for item in data.splits["test"]]
        self.sent = [self.codec.encode((samples, self.codec.rate)) for samples in self.originals]
        self.clean = [self.codec.decode(message, "filter") for message in self.sent]
        self.checkpoint, self.title, self.seeds = checkpoint, TITLES[self.codec.name], seeds

    def score(self, decode: Callable[[Message], np.ndarray], *noises: float) -> list[float]:
        """`SCORES`, over all utterances and seeds."""
        quality, power, error = SpeechQuality(self.codec.rate, ["all"]), 0.0, 0.0
        for seed in range(self.seeds * len(self.sent) if any(noises) else len(self.sent)):
            i = seed % len(self.sent)
            decoded = decode(self.sent[i].through(*noises, seed=seed))
            quality.update("all", decoded, self.originals[i])
            power += np.square(self.clean[i]).sum()
            error += np.square(decoded - self.clean[i]).sum()
        return [*quality.compute().values(), 10 * np.log10(power / max(error, 1e-12 * power))]

    def decoder(self, name: str, **options: Any) -> Callable[[Message], np.ndarray]:
        return partial(self.codec.decode, decoder=name, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", type=Path, nargs="+", metavar="CKPT")
    parser.add_argument("--seeds", type=int, default=3, help="draws of noise for each utterance")
    parser.add_argument("--plot", type=Path, default=Path("build/codecs.svg"))
    options = parser.parse_args()
    trials = [Trial(checkpoint, options.seeds) for checkpoint in options.checkpoints]

    print(f"In dB: {' / '.join(SCORES)}")
    _head("Coder", "Channel noise", *DECODERS)
    curves = {trial.title: _sweep(trial) for trial in trials}
    save_figure(_plot(curves), options.plot)
    _head("Coder", "Case", "Scores")
    for trial in trials:
        for case, decode, noises in _cases(trial):
            _row(trial.title, case, _cell(trial.score(decode, *noises)))
        if trial.codec.name == "dpcm":
            heedless = Trial(trial.checkpoint, options.seeds, caution=0)
            for name in DECODERS:
                scores = heedless.score(heedless.decoder(name), 1)
                _row(trial.title, f"channel noise 1, caution 0, {name}", _cell(scores))
    for trial in trials:
        if trial.codec.name == "vocoder":
            _unvoiced(trial)
    _head("Times real time", "encoder", *DECODERS, "smoother's core, native over torch")
    for trial in trials:
        _row(trial.title, *(f"{ratio:.0f}" for ratio in _speeds(trial)))


def _sweep(trial: Trial) -> np.ndarray:
    """Scores ``(noises, decoders, scores)``, printed as they come."""
    _row(trial.title, "0", *[_cell(trial.score(trial.decoder("filter"), 0))] * len(DECODERS))
    rows = []
    for noise in NOISES:
        rows.append([trial.score(trial.decoder(name), noise) for name in DECODERS])
        _row("", f"{noise:g}", *map(_cell, rows[-1]))
    return np.array(rows)


def _cases(trial: Trial) -> list[tuple[str, Callable[[Message], np.ndarray], tuple[float, float]]]:
    codec = trial.codec
    if codec.name == "vocoder":
        return [("clean channel, mean only", trial.decoder("filter", mean_only=True), (0, 0))]
    cases = [(f"excitation noise 0.3, {name}", trial.decoder(name), (0, 0.3)) for name in DECODERS]
    if codec.name == "celp":
        viterbi = trial.decoder("filter", viterbi=True)
        return [*cases, ("excitation noise 0.3, Viterbi", viterbi, (0, 0.3))]
    receivers = {
        "plug-in of the mean predictor": partial(_soft_plug_in, codec),
        "smoother, 2.5 ms": trial.decoder("smoother", lag=0.0025),
        "smoother, estimated channel": lambda m: codec.decode(m, chain=codec.estimate_channel(m)),
    }
    return cases + [(f"channel noise 1, {name}", run, (1, 0)) for name, run in receivers.items()]


def _soft_plug_in(codec: Coder, message: Message) -> np.ndarray:
    """DPCM's other conventional decoder: the predictors averaged by their probabilities."""
    probs = chain_filter(codec.bank.chain(message.channel_noise), message.levels[None])[0]
    predictors = (probs @ codec.bank.predictors).flip(1).numpy()
    r = np.pad(codec.excitation(message, "filter")[: len(probs), 0], (codec.order, 0))
    for t, predictor in enumerate(predictors):
        r[t + codec.order] += predictor @ r[t : t + codec.order]
    return r[codec.order :] + message.offset


def _unvoiced(trial: Trial) -> None:
    codec = trial.codec
    quiet = codec.bank.levels[codec.bank.groups == 0]
    unvoiced = np.concatenate([torch.isin(message.levels, quiet) for message in trial.sent])
    means = [codec.decode(message, "filter", mean_only=True) for message in trial.sent]
    original, mean, heard = (
        np.square(np.concatenate(each)[unvoiced]).sum()
        for each in (trial.originals, means, trial.clean)
    )
    print(
        f"\nUnvoiced: {unvoiced.mean():.0%} of the time. Against the original, the vocoder's mean "
        f"is at {10 * np.log10(mean / original):.1f} dB there, and its output at "
        f"{10 * np.log10(heard / original):.1f} dB."
    )


def _speeds(trial: Trial) -> list[float]:
    codec, samples = trial.codec, np.concatenate(trial.originals)
    received = codec.encode((samples, codec.rate)).through(1)
    jobs = [partial(codec.encode, (samples, codec.rate))]
    jobs += [partial(codec.decode, received, name) for name in DECODERS]
    model = MarkovModulated.from_predictors(
        codec.bank.predictors, codec.gains(), codec.bank.chain(1)
    )
    y, u = received.levels[None, :2000], codec.excitation(received, "smoother")[None, :2000]
    core = partial(modulated_smoother, model, y, u, lag=80, full_state=False)
    plain, native = (_seconds(partial(core, backend=name)) for name in ("torch", "native"))
    return [*(len(samples) / codec.rate / _seconds(job) for job in jobs), plain / native]


def _seconds(job: Callable[[], object]) -> float:
    """The least CPU time of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def _plot(curves: dict[str, np.ndarray]) -> Figure:
    figure = Figure((3 * len(curves), 5), layout="constrained")
    grid = figure.subplots(2, len(curves), sharex=True, squeeze=False)
    for (title, scores), column in zip(curves.items(), grid.T, strict=True):
        # A vocoder does not follow the waveform, so its SNR says nothing.
        for axes, score in zip(column, (3 if title == "Vocoder" else 0, 2), strict=True):
            axes.semilogx(NOISES, scores[..., score], "o-", markersize=3, label=DECODERS)
            axes.set_ylabel(f"{SCORES[score]} (dB)", fontsize="small")
            axes.set_xticks(NOISES, [f"{noise:g}" for noise in NOISES])
            axes.minorticks_off()
        column[0].set_title(title)
        column[1].set_xlabel("channel noise (level spacings)")
    grid[0, 0].legend(frameon=False)
    return figure


def _head(*names: str) -> None:
    print()
    _row(*names)
    print("|" + "---|" * len(names))


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _cell(scores: list[float]) -> str:
    return "{:.1f} / {:.1f} / {:.2f} / {:.1f}".format(*scores)


if __name__ == "__main__":
    main()
