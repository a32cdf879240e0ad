"""Scores for each noise and signal-to-noise ratio, in the form of Aurora's tables."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.text import word_error_rate

_Z_95 = 1.96


class Condition(NamedTuple):
    """A ``part`` of the corpus, a ``noise``, and an ``snr`` in dB that is None for clean speech."""

    part: str
    noise: str
    snr: int | None


# For each string of a condition: a size (its words or frames), then any sums over them.
Cell = dict[str, tuple[float, ...]]


class ByCondition(Metric):
    """Keeps a few numbers for each utterance. A subclass gives `summarise`.

    A row of the table is a part at one ratio, or averaged over those from 0 to 20 dB. The overall
    score averages the same conditions of all parts.
    """

    def __init__(self) -> None:
        super().__init__()
        self.cells: dict[Condition, Cell] = defaultdict(dict)

    def summarise(self, cells: list[tuple[str, Cell]]) -> dict[str, float]:
        """The scores of one row, from its conditions and their noises."""
        raise NotImplementedError

    def update(self, condition: Condition, string: str, *numbers: float) -> None:
        self.cells[condition][string] = numbers

    def reset(self) -> None:
        super().reset()
        self.cells = defaultdict(dict)

    def compute(self) -> dict[str, Tensor]:
        cells = self._gathered()
        conditions = sorted(
            cells, key=lambda c: (c.part, -math.inf if c.snr is None else -c.snr, c.noise)
        )
        usual = [c for c in conditions if c.snr is not None and 0 <= c.snr <= 20]
        rows: dict[str, list[Condition]] = defaultdict(list)
        for part in dict.fromkeys(c.part for c in conditions):
            for c in (c for c in conditions if c.part == part):
                rows[f"/{part}_clean" if c.snr is None else f"/{part}_{c.snr}dB"].append(c)
            rows[f"/{part}_average"] = [c for c in usual if c.part == part]
        rows[""] = usual or conditions
        return {
            name + row: torch.tensor(value, dtype=torch.float64)
            for row, own in rows.items()
            if own
            for name, value in self.summarise([(c.noise, cells[c]) for c in own]).items()
        }

    def _gathered(self) -> dict[Condition, Cell]:
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            return self.cells
        # As objects, since a process does not know which conditions the others have met.
        shards: list[dict[Condition, Cell]] = [{}] * torch.distributed.get_world_size()
        torch.distributed.all_gather_object(shards, dict(self.cells))
        cells: dict[Condition, Cell] = defaultdict(dict)
        for shard in shards:
            for condition, cell in shard.items():
                cells[condition] |= cell
        return cells


class WordAccuracy(ByCondition):
    """``accuracy`` in percent with ``ci``, half its 95% interval; and both for each noise.

    Update it with each string's number of words and of errors.
    """

    def summarise(self, cells: list[tuple[str, Cell]]) -> dict[str, float]:
        scores = {}
        for noise in sorted({noise for noise, _ in cells} - {""}):
            pair = accuracy([cell for its, cell in cells if its == noise])
            scores[noise], scores[f"{noise}_ci"] = pair
        scores["accuracy"], scores["ci"] = accuracy([cell for _, cell in cells])
        return scores

    def compute(self) -> dict[str, Tensor]:
        scores = super().compute()
        return {k: v for k, v in scores.items() if "/" in k or k in ("accuracy", "ci")}


class FeatureError(ByCondition):
    """The RMS distance of the ``noisy`` and of the ``enhanced`` spectra from the clean, in dB.

    Update it with each string's frames and its two sums of squares.
    """

    def summarise(self, cells: list[tuple[str, Cell]]) -> dict[str, float]:
        totals = [[math.fsum(c) for c in zip(*cell.values(), strict=True)] for _, cell in cells]
        return {
            name: fmean(math.sqrt(total[column] / total[0]) for total in totals)
            for column, name in enumerate(("noisy", "enhanced"), 1)
        }


def word_errors(truth: Sequence[str], guess: Sequence[str]) -> int:
    """The least number of substitutions, deletions and insertions that make one of the other."""
    return round(len(truth) * float(word_error_rate(" ".join(guess), " ".join(truth))))


def accuracy(cells: list[Cell]) -> tuple[float, float]:
    """The mean of the cells' word accuracies, and half its 95% interval, in percent.

    A string's errors come together, in every condition where it recurs, so the interval treats
    strings as the independent draws. It is at least Agresti and Coull's for independent words,
    which does not vanish when there are no errors.
    """
    residuals: dict[str, float] = defaultdict(float)
    rates, total = [], 0.0
    for cell in cells:
        words, errors = map(sum, zip(*cell.values(), strict=True))
        rates.append(errors / words)
        total += words
        for string, (its_words, its_errors) in cell.items():
            residuals[string] += (its_errors - rates[-1] * its_words) / (words * len(cells))
    strings, rate = len(residuals), fmean(rates)
    clustered = math.fsum(r * r for r in residuals.values()) * strings / max(1, strings - 1)
    shrunk = (min(rate, 1) * total + 2) / (total + 4)
    variance = max(clustered, shrunk * (1 - shrunk) / (total + 4))
    return 100 * (1 - rate), 100 * _Z_95 * math.sqrt(variance)
