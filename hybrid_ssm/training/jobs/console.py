"""What the terminal shows of a run."""

import time

from lightning import Callback, LightningModule, Trainer

from hybrid_ssm.training.system import System


def latest_scores(trainer: Trainer) -> dict[str, float]:
    """What the trainer's system has reported, and what any module has passed to ``log``."""
    logged = {k: float(v) for k, v in trainer.callback_metrics.items() if v.numel() == 1}
    system = trainer.lightning_module
    scores = system.scores if isinstance(system, System) else {}
    return scores | logged | scores  # in its order, and to its precision


class Console(Callback):
    """Prints an epoch's main scores, at most once a second."""

    def __init__(self) -> None:
        self.printed, self.validated = 0.0, -1  # a time, and an epoch

    def on_validation_end(self, trainer: Trainer, system: LightningModule) -> None:
        self.validated = trainer.current_epoch

    def on_train_epoch_end(self, trainer: Trainer, system: LightningModule) -> None:
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        scores = latest_scores(trainer)  # in every process, since they may have to agree
        if self.validated != trainer.current_epoch:
            scores = {k: v for k, v in scores.items() if not k.startswith(("val/", "val_"))}
        if last or time.monotonic() - self.printed > 1:
            main = [f"{name} {value:.4g}" for name, value in scores.items() if name.count("/") <= 1]
            system.print(f"epoch {trainer.current_epoch + 1}:", ", ".join(main))
            self.printed = time.monotonic()
