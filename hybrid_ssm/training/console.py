"""What the terminal shows of a run."""

import time

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar


class Console(Callback):
    """Prints an epoch's main scores, at most once a second."""

    def __init__(self) -> None:
        self.printed = 0.0

    @classmethod
    def callbacks(cls, bar: bool) -> list[Callback]:
        """This, with a progress bar if asked."""
        return [cls(), TQDMProgressBar()] if bar else [cls()]

    def on_train_epoch_end(self, trainer: Trainer, system: LightningModule) -> None:
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if last or time.monotonic() - self.printed > 1:
            scores: dict[str, float] = system.scores  # type: ignore[assignment]
            main = [f"{name} {value:.4g}" for name, value in scores.items() if name.count("/") == 1]
            system.print(f"epoch {trainer.current_epoch + 1}:", ", ".join(main))
            self.printed = time.monotonic()
