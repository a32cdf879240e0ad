"""A run's scores, which never part from the reasons to doubt them."""

import json
from typing import Any, NamedTuple

from hybrid_ssm.evaluation.tables import score_table
from hybrid_ssm.training.datamodules import Divided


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


def results_of(scores: dict[str, float], datamodule: Any) -> Results:
    """With ``test/trained_on``, the share of the test utterances seen in training, if any are."""
    cautions, share = datamodule.cautions() if isinstance(datamodule, Divided) else ([], 0)
    return Results(scores | ({"test/trained_on": share} if share else {}), cautions)
