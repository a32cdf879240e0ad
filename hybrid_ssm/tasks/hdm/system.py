"""What the learners of the hidden dynamic model share: its start, its scores and its figures."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.data.hdm.description import HDMDescription
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.settings import plain, require
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics
from hybrid_ssm.tasks.hdm.jacobian import squared_errors
from hybrid_ssm.tasks.hdm.model import HDMModel
from hybrid_ssm.tasks.hdm.parameters import Part, Variances
from hybrid_ssm.tasks.hdm.phone_means import PhoneMeans
from hybrid_ssm.tasks.hdm.recovery import deviations
from hybrid_ssm.tasks.hdm.survivors import search
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch, System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of the state, in Hz squared a frame.
_RESONANCE_NOISE, _SPEECH_NOISE, _TOKEN_NOISE = 2500.0, 100.0, 1e-5


class HDM(System):
    """The hidden dynamic model of Togneri and Deng. A learner adds one other base.

    Args:
        known: any of phi, targets and weights, to fix at the data's true values.
        hidden: the hidden units of a network; 0 makes the map linear.
        per_manner: a network for each manner of articulation in speech, or one for all.
        state_noise: the variance of the state's noise, in Hz squared a frame: by default 2500 for
            resonances, 100 for other speech and 1e-5 for tokens. Gauss-Newton and EKFP use it only
            after learning.
        observation_noise: a fixed variance for every channel; by default each one's is learned.
        variances: the uncertainty of the starting point.
        patience: stop after this many validations without a lower error; 0 never stops.
    """

    model_type = HDMModel
    needs = HDMDescription
    incidental = ("audio_channel", "z0", "centre", "start", "true")
    monitor = "observation_mse"
    figure_interval = 25
    # The epochs in which utterances without boundaries are aligned by the phones' means, because
    # the model itself cannot yet tell the phones apart.
    blind_epochs = 20

    trained: HDMModel
    phones = FromModel()
    dynamics = FromModel()
    observation = FromModel()
    front_end = FromModel()
    methods = FromModel()
    invert = FromModel()
    align = FromModel()
    rank = FromModel()

    def __init__(
        self,
        known: list[Part] | None = None,
        hidden: int = 8,
        per_manner: bool = True,
        state_noise: float | None = None,
        observation_noise: float | None = None,
        variances: Variances = Variances(),
        patience: int = 0,
    ) -> None:
        super().__init__(patience)
        self.known, self.variances = set(known or ()), Variances(**plain(variances))
        self.state_noise, self.observation_noise = state_noise, observation_noise
        some = self.known < {"phi", "targets", "weights"}
        require(some, "known", "at most two of phi, targets and weights", known)
        require(hidden >= 0, "hidden", "0 or more", hidden)
        for name in ("state_noise", "observation_noise"):
            value = getattr(self, name)
            require(value is None or 0 < value < 1e30, name, "a variance above 0", value)

    def build(self, description: HDMDescription) -> None:
        super().build(description)
        self.phone_means = PhoneMeans(len(self.phones), description["channels"])

    def initialise(self, sample: list[Batch]) -> None:
        features, phones = ([batch[key][0] for batch in sample] for key in ("features", "phones"))
        self.trained.start(torch.cat(features), self.variances)
        usual = _SPEECH_NOISE if self.front_end else _TOKEN_NOISE
        usual = _RESONANCE_NOISE if self.trained.resonances else usual
        self.trained.Q.fill_(self.state_noise or usual)
        if self.observation_noise:
            self.trained.R.fill_(self.observation_noise)
        self.phone_means.fit(features, phones, [_said(batch, 0) for batch in sample])

    def unpack(self, batch: Batch) -> tuple[Frames, Tensor]:
        """A batch's observations, and their phones ``(B, T)``, aligned here if need be."""
        frames, phones = Frames.read(batch["features"], batch["lengths"]), batch["phones"].clone()
        loose = (phones[:, 0] < 0).nonzero()[:, 0].tolist()
        said = [_said(batch, b) for b in loose]
        if loose and self.training and self.current_epoch < self.blind_epochs:
            for b, transcription in zip(loose, said, strict=True):
                y = frames.values[b, : frames.lengths[b]]
                phones[b, : len(y)] = self.phone_means.align(y, transcription)
        elif loose:
            part = Frames.read(frames.values[loose], frames.lengths[loose])
            phones[loose] = search(self.trained(), part, said).phones
        return frames, phones

    @staticmethod
    def generation_errors(model: HiddenDynamics, frames: Frames, phones: Tensor) -> Tensor:
        """The `squared_errors` of the observations that the model generates from the phones."""
        return squared_errors(model, frames, phones, frames.values - model.generate(phones))

    def fit_noise(self, squares: Tensor) -> None:
        """Set ``R`` from `squared_errors`, unless it is fixed."""
        if not self.observation_noise:
            self.trained.fit_noise(squares)

    def training_scores(self, errors: Tensor) -> dict[str, float]:
        """What every learner reports of an epoch, given the corpus's `generation_errors`."""
        return self.conclude("train", {"observation_mse": float(errors[0].sum() / errors[1].sum())})

    def predict_step(self, batch: Batch, index: int = 0, dataloader_idx: int = 0) -> list[dict]:
        """The fields of each utterance's hidden track, given its phones."""
        frames, phones = self.unpack(batch)
        return [
            vars(self.trained.track(Frames.read(y[None, :n], None), said[None, :n], "smoother"))
            for y, said, n in zip(frames.values, phones, frames.lengths.tolist(), strict=True)
        ]

    def assess(self, batch: Batch) -> dict[str, Tensor]:
        model, (frames, phones) = self.trained(), self.unpack(batch)
        squares, values = self.generation_errors(model, frames, phones).sum((1, 2))
        baseline = frames.values - self.phone_means.means[phones]
        likelihood = model.infer(frames, phones, smoothed=False).log_likelihood.sum()
        return {
            "frames": values,  # the errors are those of a value, and the likelihood that of a frame
            "observation_mse": squares,
            "phone_mean_mse": squared_errors(model, frames, phones, baseline)[0].sum(),
            "log_likelihood": likelihood * frames.values.shape[2],
        }

    def conclude(self, stage: str, scores: dict[str, float]) -> dict[str, float]:
        if stage == "val":
            return scores
        true = {name: np.array(value) for name, value in self.description["true"].items()}
        phi, targets, z0 = (value.numpy(force=True) for value in self.trained()[:3])
        unaligned = deviations(phi, targets, z0, true, align=False)
        if self.known & {"targets", "weights"}:
            return scores | unaligned
        aligned = deviations(phi, targets, z0, true, align=True)
        return scores | aligned | {f"unaligned_{name}": value for name, value in unaligned.items()}

    def on_train_epoch_end(self) -> None:
        # Without validation data, no other figure would show how training goes.
        data = self.datamodule
        last = self.trainer.should_stop or self.epochs_done == self.trainer.max_epochs
        if (
            self.board
            and not data.splits["val"]
            and (last or self.epochs_done % self.figure_interval == 0)
        ):
            self.draw_figures("train", self.figures(data.sample(1)[0]))

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        from hybrid_ssm.tasks.hdm.plots import plot_hidden, plot_vowels

        length = int(batch["lengths"][0])
        first = {key: batch[key][:1, :length] for key in ("features", "phones")}
        frames, phones = self.unpack(batch | first | {"lengths": batch["lengths"][:1]})
        track = self.trained.track(frames, phones, "smoother")
        targets = self.dynamics.targets[:, : len(track.channels)].numpy(force=True)
        names = [self.phones[phone] for phone in phones[0].tolist()]
        curves = track.times, track.channels, track.means, track.stds
        aims = targets[phones[0].tolist()]
        figures = {"trajectories": plot_hidden(*curves, aims, names, batch["name"][0])}
        vowels = np.isin(self.description["manners"], ["vowel", "other"])
        if self.trained.resonances and vowels.any():
            start = np.array(self.description["start"]["targets"])[vowels]
            figures["vowels"] = plot_vowels(np.array(self.phones)[vowels], targets[vowels], start)
        return figures


def _said(batch: Batch, index: int) -> list[int]:
    return [number - 1 for number in batch["transcription"][index].tolist() if number]
