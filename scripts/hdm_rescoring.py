"""How often hidden dynamic models, and a monophone HMM, rank the true transcription first.

python scripts/hdm_rescoring.py RUN/checkpoints/last.ckpt ...

The checkpoints must come from one corpus and split. The HMM learns from the same utterances.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import hybrid_ssm as hs
from hybrid_ssm.cli.main import plain_messages
from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.hdm.datamodule import HDMDataModule
from hybrid_ssm.evaluation.tables import markdown
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.inference.markov.graphs import ModeGraph
from hybrid_ssm.settings import construct
from hybrid_ssm.tasks.hdm.system import HDM

STATES, RIVALS = 3, 9
BASELINE = "HMM with deltas"

Ranker = Callable[[np.ndarray, list[np.ndarray]], int]  # the best transcription of some features


class Monophones:
    """Three left-to-right states for each phone, with a diagonal Gaussian each, by Baum-Welch."""

    def __init__(self, items: Sequence[Item], phones: int) -> None:
        utterances = [(self.features(item["features"]), item) for item in items]
        y = torch.cat([frames for frames, _ in utterances])
        self.stay = torch.full((STATES * phones,), 0.6, dtype=torch.float64)
        self.means, self.variances = (v.expand(len(self.stay), -1) for v in (y.mean(0), y.var(0)))
        for iteration in range(6):
            shares = []
            for frames, item in utterances:
                if iteration == 0 and item["phones"][0] >= 0:  # start from the labels' boundaries
                    labelled = torch.from_numpy(item["phones"][~np.isnan(item["features"][:, 0])])
                    shares.append(torch.eye(phones)[labelled].repeat_interleave(STATES, 1) / STATES)
                else:
                    shares.append(self.posterior(frames, [item["transcription"] - 1]).probs[0])
            self.estimate(y, torch.cat(shares).double())

    def features(self, cepstra: np.ndarray) -> Tensor:
        return torch.from_numpy(cepstra[~np.isnan(cepstra[:, 0])]).double()

    def best(self, cepstra: np.ndarray, transcriptions: list[np.ndarray]) -> int:
        return int(self.posterior(self.features(cepstra), transcriptions).log_likelihood.argmax())

    def estimate(self, y: Tensor, shares: Tensor) -> None:
        # One frame's worth of the whole corpus keeps a rare phone's Gaussian sound.
        counts = shares.sum(0)[:, None] + 1
        self.means = (shares.T @ y + y.mean(0)) / counts
        self.variances = (shares.T @ y**2 + (y**2).mean(0)) / counts - self.means**2

    def posterior(self, y: Tensor, transcriptions: list[np.ndarray]):
        chains = [
            (STATES * torch.tensor(said)[:, None] + torch.arange(STATES)) for said in transcriptions
        ]
        graph = ModeGraph.left_to_right([chain.flatten() for chain in chains], self.stay)
        precisions = 1 / self.variances
        constants = (self.means**2 * precisions + self.variances.log()).sum(1)
        distances = y**2 @ precisions.T - 2 * y @ (self.means * precisions).T + constants
        emissions = (-0.5 * distances).expand(len(chains), -1, -1)
        return graph.posterior(emissions, torch.full((len(chains),), len(y)))


def alternatives(said: np.ndarray, spoken: np.ndarray, changes: int, random) -> list[np.ndarray]:
    """Rivals that each replace some of the ``spoken`` phones by others of them, then the truth."""
    rivals = [said.copy() for _ in range(RIVALS)]
    places = np.flatnonzero(np.isin(said, spoken))
    for rival in rivals:
        for place in random.choice(places, min(changes, len(places)), replace=False):
            rival[place] = random.choice(spoken[spoken != said[place]])
    return [*rivals, said]  # last, so that a tie does not count as a win


def utterances(system: HDM, **instead: Any) -> dict[str, Sequence[Item]]:
    """The split that trained ``system``, with its own features or with those of other settings."""
    data = construct(HDMDataModule, system.data["settings"] | instead)
    data.resume(system.data | {"settings": {}})  # whatever the other settings are
    if not data.followed:
        raise hs.InputError(f"{data.root}: no longer the corpus that the model learned from")
    return data.splits


def wins(best: Ranker, items: Sequence[Item], spoken: np.ndarray, changes: int, lists: int):
    """``(utterances,)``: the percentage of each one's lists in which the truth comes first."""
    random, shares = np.random.default_rng(changes), []
    for item in items:
        said = item["transcription"] - 1
        drawn = (alternatives(said, spoken, changes, random) for _ in range(lists))
        shares.append(np.mean([best(item["features"], each) == RIVALS for each in drawn]))
    return 100 * np.array(shares)


def cell(shares: np.ndarray, baseline: np.ndarray) -> str:
    """The mean, and its lead with a 95% interval. Lists of one utterance are not independent."""
    lead = shares - baseline
    if len(lead) < 2 or not lead.any():
        return f"{shares.mean():.1f}"
    margin = stats.t.ppf(0.975, len(lead) - 1) * stats.sem(lead)
    return f"{shares.mean():.1f} ({lead.mean():+.1f} ± {margin:.1f})"


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", metavar="CKPT")
    parser.add_argument("--changes", type=int, nargs="+", default=[1, 3], help="phones to replace")
    parser.add_argument("--lists", type=int, default=10, help="lists of ten for each utterance")
    parser.add_argument("--split", choices=["val", "test"], default="test")
    options = parser.parse_args(arguments)
    systems = {path: hs.load(path) for path in options.checkpoints}
    first = systems[options.checkpoints[0]]
    for path, system in systems.items():
        if not isinstance(system, HDM) or not system.front_end or system.phones != first.phones:
            raise hs.InputError(f"{path}: expected an HDM of speech, with the first's phones")
    own = {path: utterances(system) for path, system in systems.items()}
    held_out = {tuple(item["name"] for item in each[options.split]) for each in own.values()}
    if len(held_out) > 1 or not all(held_out):
        raise hs.InputError(
            f"the models need one {options.split} split: see --data.{options.split}"
        )

    names, mfcc = np.array(first.phones), MFCC(**first.description["front_end"])
    plain = partial(utterances, first, resonances=False, formant_scale=None)
    baselines = {
        "HMM": plain(front_end=replace(mfcc, deltas=0)),
        BASELINE: plain(front_end=replace(mfcc, deltas=1)),
    }
    if first.trained.resonances:
        baselines["HMM on the first model's features"] = own[options.checkpoints[0]]
    rankers = {name: Monophones(each["train"], len(names)).best for name, each in baselines.items()}
    for path, system in systems.items():
        rankers[path] = lambda y, said, hdm=system: hdm.rank(y, [names[s] for s in said])[0][0]

    spoken, shares = np.flatnonzero(np.array(first.description["manners"]) != "silence"), {}
    for name, splits in (baselines | own).items():
        print(name, file=sys.stderr)
        items = splits[options.split]
        shares[name] = [
            wins(rankers[name], items, spoken, n, options.lists) for n in options.changes
        ]
    rows = [["Model", *(f"{changes} changed" for changes in options.changes)]]
    rows += [[name, *map(cell, each, shares[BASELINE])] for name, each in shares.items()]
    title = f"Truth first, in percent of {options.lists} lists for each of {len(items)} utterances"
    print(markdown({f"{title} (lead over the {BASELINE}, with its 95% interval)": rows}))


if __name__ == "__main__":
    with plain_messages():
        main(sys.argv[1:])
