"""A run's scores, which never part from the reasons to doubt them."""

import json
from typing import Any, NamedTuple

from hybrid_ssm.evaluation.tables import score_table


class SplitWarning(UserWarning):
    """Test scores may mislead: the model has seen the data, or they are not what they were."""


class Results(NamedTuple):
    """Scores by name, and a line for each caution."""

    scores: dict[str, float]
    cautions: list[str]

    def table(self) -> str:
        """For the terminal."""
        return "\n".join([score_table(self.scores), *(f"warning: {c}" for c in self.cautions)])

    def json(self) -> str:
        """For a file. It has ``warnings`` only if there are any."""
        extra = {"warnings": self.cautions} if self.cautions else {}
        return json.dumps(self.scores | extra, indent=2) + "\n"


def cautions_of(datamodule: Any) -> list[str]:
    """What a datamodule knows against its test split."""
    history = getattr(datamodule, "history", None) if hasattr(datamodule, "identity") else None
    return list(history.cautions(datamodule.record())) if history else []


def results_of(scores: dict[str, float], datamodule: Any) -> Results:
    """With ``test/trained_on``, the share of the test utterances seen in training, if any are."""
    if cautions := cautions_of(datamodule):
        record = datamodule.record()
        if seen := datamodule.history.trained_on(record):
            scores = scores | {"test/trained_on": len(seen) / len(record["test"])}
    return Results(scores, cautions)
