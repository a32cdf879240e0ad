"""What the systems that work on the ETSI front end's features share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hybrid_ssm.data.aurora2.description import Aurora2Description
from hybrid_ssm.tasks.robust_asr.conditions import Condition
from hybrid_ssm.training.model import FromModel
from hybrid_ssm.training.system import Batch, System


class CepstralSystem(System):
    """The base of systems that train a `CepstralModel`. Add one for the way of learning."""

    needs = Aurora2Description

    front_end = FromModel()
    features = FromModel()

    def check(self, datamodule: Any) -> None:
        self.trained.require_front_end(datamodule.front_end, "data.front_end")


def utterances(batch: Batch, key: str = "features") -> Iterator[np.ndarray]:
    """Each utterance's frames ``(T, 14)``, without the padding."""
    for frames, length in zip(batch[key], batch["lengths"].tolist(), strict=True):
        yield frames[:length].numpy(force=True)


def condition_of(batch: Batch, index: int) -> tuple[Condition, str]:
    """An utterance's condition, and the name that its string has in every condition."""
    condition = Condition(*(batch[key][index] for key in Condition._fields))
    return condition, batch["string"][index]
