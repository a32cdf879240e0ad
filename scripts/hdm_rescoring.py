"""How often hidden dynamic models, and a monophone HMM, rank the true transcription first.

python scripts/hdm_rescoring.py RUN/checkpoints/last.ckpt ...

The checkpoints must come from one corpus and split. The HMM learns from the same utterances.
"""

import argparse
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import hybrid_ssm as hs
from hybrid_ssm.cli.main import plain_messages
from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.hdm.datamodule import HDMDataModule
from hybrid_ssm.features.mfcc import MFCC, slopes
from hybrid_ssm.inference.markov.graphs import ModeGraph
from hybrid_ssm.tasks.hdm.system import HDM
from hybrid_ssm.tasks.inversion.crossval.report import markdown

STATES, RIVALS = 3, 9


class Monophones:
    """Three left-to-right states for each phone, with a diagonal Gaussian each, by Baum-Welch."""

    def __init__(self, items: Sequence[Item], phones: int, deltas: bool) -> None:
        self.deltas = deltas
        utterances = [(self.features(item["features"]), item) for item in items]
        y = torch.cat([frames for frames, _ in utterances])
        self.stay = torch.full((STATES * phones,), 0.6, dtype=torch.float64)
        self.means, self.variances = y.mean(0).expand(len(self.stay), -1), y.var(0)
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
        cepstra = cepstra[~np.isnan(cepstra[:, 0])]
        return torch.from_numpy(np.hstack([cepstra, slopes(cepstra)]) if self.deltas else cepstra)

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
        terms = (y[:, None] - self.means) ** 2 / self.variances + self.variances.log()
        emissions = (-0.5 * terms.sum(-1)).expand(len(chains), -1, -1)
        return graph.posterior(emissions, torch.full((len(chains),), len(y)))


def alternatives(said: np.ndarray, spoken: np.ndarray, changes: int, random) -> list[np.ndarray]:
    """Rivals that each replace some of the ``spoken`` phones by others of them, then the truth."""
    rivals = [said.copy() for _ in range(RIVALS)]
    places = np.flatnonzero(np.isin(said, spoken))
    for rival in rivals:
        for place in random.choice(places, min(changes, len(places)), replace=False):
            rival[place] = random.choice(spoken[spoken != said[place]])
    return [*rivals, said]  # last, so that a tie does not count as a win


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="+", metavar="CKPT")
    parser.add_argument("--changes", type=int, nargs="+", default=[1, 3], help="phones to replace")
    parser.add_argument("--lists", type=int, default=5, help="lists of ten for each utterance")
    parser.add_argument("--split", choices=["val", "test"], default="test")
    options = parser.parse_args(arguments)
    systems = {path: hs.load(path) for path in options.checkpoints}
    first = systems[options.checkpoints[0]]
    for path, system in systems.items():
        if not isinstance(system, HDM) or system.phones != first.phones:
            raise hs.InputError(f"{path}: expected a hidden dynamic model, with the first's phones")
    settings = first.data["settings"]
    front_end = MFCC(**settings["front_end"])
    splits = HDMDataModule(**settings | {"root": first.data["root"], "front_end": front_end}).splits
    if not splits[options.split]:
        raise hs.InputError(
            f"the model has no {options.split} split: train with --data.{options.split}"
        )

    names = np.array(first.phones)
    rankers = {
        path: lambda y, said, system=system: system.rank(y, [names[each] for each in said])[0][0]
        for path, system in systems.items()
    }
    for name, deltas in {"monophone HMM": False, "monophone HMM with deltas": True}.items():
        hmm = Monophones(splits["train"], len(names), deltas)
        rankers[name] = lambda y, said, hmm=hmm: hmm.posterior(
            hmm.features(y), said
        ).log_likelihood.argmax()

    spoken = np.flatnonzero(np.array(first.description["manners"]) != "silence")
    rows = [["Model", *(f"{changes} changed" for changes in options.changes)]]
    for name, best in rankers.items():
        print(name, file=sys.stderr)
        rows.append([name])
        for changes in options.changes:
            random = np.random.default_rng(changes)
            wins = [
                int(
                    best(
                        item["features"],
                        alternatives(item["transcription"] - 1, spoken, changes, random),
                    )
                )
                == RIVALS
                for item in splits[options.split]
                for _ in range(options.lists)
            ]
            rows[-1].append(f"{sum(wins)}/{len(wins)}")
    print(markdown({f"True transcription first of {RIVALS + 1}": rows}))


if __name__ == "__main__":
    with plain_messages():
        main(sys.argv[1:])
