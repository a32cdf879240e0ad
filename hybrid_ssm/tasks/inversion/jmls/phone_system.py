"""Articulatory inversion by a jump Markov linear system whose modes are parts of phones."""

from typing import TYPE_CHECKING, Any

from hybrid_ssm.data.ema.datamodule import MochaDataModule
from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.inversion.jmls.model import Method, check_settings
from hybrid_ssm.tasks.inversion.jmls.phone_model import PhoneModel
from hybrid_ssm.tasks.inversion.system import Inverter
from hybrid_ssm.training.em import EMSystem
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PhoneJMLS(Inverter, EMSystem):
    """Left-to-right phone models, learned from transcriptions without their boundaries.

    Args:
        states: the linear systems in each phone.
        transcribed: whether validation and test follow the transcriptions, or the phone loop.
        prior_frames: a mode is shrunk toward the one-mode fit with the weight of this many frames.
        alpha: the weight of Özbek et al.'s prior on the dynamics. With neither prior, learning is
            by maximum likelihood.
        acoustic_weight: the power to which each frame's acoustic likelihood is raised, since
            overlapping windows and deltas repeat their evidence.
        derivatives: 1 adds velocities to the state, and 2 accelerations too.
        coil_noise: the standard deviation of a measured position, in mm; by default 0.1 with
            derivatives and 0 without.
        floor: the least eigenvalue of a covariance, as a share of the data's variance.
        method: the inference for validation and test, and the default of `invert`.
        prune: the phone loop drops the modes whose probability is below this share of the largest.
        patience: stop after this many validations without a lower error; 0 never stops.
    """

    name = "phone_jmls"
    model_type = PhoneModel
    max_epochs = 8
    incidental = tuple(key for key in Inverter.incidental if key != "phones")

    exact = FromModel()
    method = FromModel()
    maximise = FromModel()
    log_prior = FromModel()
    phones = FromModel()

    def __init__(
        self,
        states: int = 2,
        transcribed: bool = True,
        prior_frames: float = 5.0,
        alpha: float = 0.0,
        acoustic_weight: float = 0.5,
        derivatives: int = 0,
        coil_noise: float | None = None,
        floor: float = 1e-5,
        method: Method = "imm-two-filter",
        prune: float = 1e-8,
        patience: int = 2,
    ) -> None:
        super().__init__(patience)
        require(states >= 1, "states", "1 or more", states)
        check_settings(self.settings)

    def prepare_for(self, datamodule: Any, fitting: bool = True) -> None:
        if isinstance(datamodule, MochaDataModule) and not datamodule.describe()["phones"]:
            for fault in filter(None, (item["label_fault"] for item in datamodule.utterances)):
                raise InputError(fault)
        super().prepare_for(datamodule, fitting)

    def check(self, datamodule: Any) -> None:
        super().check(datamodule)
        problems = []
        for split, items in datamodule.splits.items():
            for item in items if split == "train" or self.trained.transcribed else ():
                try:
                    if not item["segments"]:
                        missing = f"{item['audio']}: no label file of this stem"
                        raise InputError(item.get("label_fault") or missing)
                    with naming(item["labels"]):
                        self.trained.spell(item["segments"], len(item["features"]))
                except InputError as error:
                    problems.append(str(error))
        if problems:
            raise InputError("\n".join(sorted(problems)))

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
        self.trained.initialise(sample)

    def expect(self, batch: Batch) -> Statistics:
        return self.trained.expect(batch, self.current_epoch)

    def figures(self, batch: Batch) -> dict[str, "Figure"]:
        return super().figures(batch) | self.trained.figures(batch)
