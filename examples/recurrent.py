"""An inverter of one's own: a recurrent network that gives each position a mean and a variance.

`Inverter` brings the front end, the scaling, scores in mm, calibrated error bars, figures and
``invert``. Run this file on simulated speech, or on a corpus of your own:

    hybrid-ssm train --system recurrent.Recurrent --datamodule mocha --data.root corpus \
        --trainer.max_epochs 30 --out run
    hybrid-ssm invert run/checkpoints/last.ckpt speech.wav --system recurrent.Recurrent --out tracks
"""

from pathlib import Path

import lightning
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

import hybrid_ssm as hs
from hybrid_ssm.data.ema import MochaDataModule, write_corpus
from hybrid_ssm.tasks.inversion import Inverter
from hybrid_ssm.training import GradientSystem


class Recurrent(Inverter, GradientSystem):
    """One bidirectional GRU layer.

    Args:
        width: its units in each direction.
    """

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.width = width

    def build(self, description: dict) -> None:
        """The sizes depend on the data, so the layers are made here. A checkpoint keeps them."""
        super().build(description)
        self.gru = nn.GRU(self.front_end.size, self.width, batch_first=True, bidirectional=True)
        self.head = nn.Linear(2 * self.width, 2 * len(self.channels))

    def estimate(self, batch: dict) -> tuple[Tensor, Tensor]:
        """Means and variances ``(B, T, C)`` of the standardised positions."""
        features = self.feature_scale(batch["features"]).float()
        packed = pack_padded_sequence(features, batch["lengths"].cpu(), True, enforce_sorted=False)
        hidden, _ = pad_packed_sequence(self.gru(packed)[0], True, total_length=features.shape[1])
        means, log_variances = self.head(hidden).chunk(2, -1)
        return means, log_variances.exp()

    def loss(self, batch: dict) -> tuple[Tensor, Tensor]:
        """A sum and its number of terms, so that long utterances count for more."""
        means, variances = self.estimate(batch)
        truth = self.position_scale(batch["positions"]).float()
        known = self.known_positions(batch)  # neither padding nor a lost coil
        total = nn.functional.gaussian_nll_loss(
            means[known], truth[known], variances[known], reduction="sum"
        )
        return total, known.sum()


if __name__ == "__main__":
    corpus = Path("simulated_speech")
    if not corpus.exists():
        write_corpus(corpus, utterances=40)
    data = MochaDataModule(corpus, test="*0", batch_size=8)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=10, log_every_n_steps=1)
    trainer.fit(Recurrent(), data)

    system = hs.load(trainer.checkpoint_callback.best_model_path, system=Recurrent)
    track = system.invert(corpus / "toy_010.wav")
    print(f"validation RMSE {system.scores['val/rmse']:.2f} mm")
    print(f"{len(track.times)} frames of {', '.join(track.channels)}")
