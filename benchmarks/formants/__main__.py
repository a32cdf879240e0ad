"""The formant tracker beside Praat's Burg method, on real vowels and on synthetic sentences.

python -m benchmarks.formants VOWELS

The folder holds Hillenbrand's syllables as m01ae.flac and so on, and formants.csv with the columns
file, time, f1, f2 and f3. Every second talker of each group is for tuning, and the others are
scored. Praat's ceiling is tuned for each group in each condition. Needs praat-parselmouth.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import parselmouth
import soxr
import torch

from benchmarks.formants.synthesis import RATE, VOICES, synthesise
from benchmarks.formants.vowels import Token, read_vowels
from hybrid_ssm.evaluation.plots import Z_90
from hybrid_ssm.evaluation.tables import format_table
from hybrid_ssm.tasks.formants.tracker import track_formants

GROUPS = {"m": "men", "w": "women", "b": "boys", "g": "girls", "c": "children"}
CEILINGS = range(4500, 8001, 500)  # Hz, for five formants


Tracker = Callable[[Token], np.ndarray]  # (2, T, 3): the formants, and their deviations or NaN


def conditions(folder: Path) -> Iterator[tuple[str, list[Token], list[Token]]]:
    """Each one's name, with its tokens for tuning and for scoring."""
    vowels, random = read_vowels(folder), np.random.default_rng(1)

    def noisy(token: Token) -> Token:
        noise = token.samples.std() * 10 ** (-15 / 20) * random.normal(size=len(token.samples))
        return token._replace(samples=token.samples + noise)

    def narrow(token: Token) -> Token:
        return token._replace(samples=soxr.resample(token.samples, RATE, 8000), rate=8000)

    def sentence(seed: int) -> Token:
        voice = [*VOICES][seed % len(VOICES)]
        samples, times, formants = synthesise(voice, seed)
        return Token(voice, samples, RATE, times, formants)

    yield "vowels", *vowels
    for name, change in {
        "vowels in white noise at 15 dB": noisy,
        "vowels at 8 kHz": narrow,
    }.items():
        yield name, [*map(change, vowels[0])], [*map(change, vowels[1])]
    yield "synthetic sentences", [*map(sentence, range(24))], [*map(sentence, range(1000, 1060))]


def ours(token: Token) -> np.ndarray:
    track = track_formants((token.samples, token.rate))
    columns = np.hstack([track.means, track.stds]).T
    values = np.array([np.interp(token.times, track.times, column) for column in columns])
    return values.reshape(2, 3, -1).swapaxes(1, 2)


def praat(token: Token, ceilings: dict[str, int]) -> np.ndarray:
    """Where the recording ends below the ceiling, Praat looks for fewer formants."""
    ceiling = ceilings[token.group]
    top = min(ceiling, token.rate / 2)
    found = parselmouth.Sound(token.samples.astype(float), token.rate).to_formant_burg(
        max_number_of_formants=max(3, round(10 * top / ceiling) / 2), maximum_formant=top
    )
    values = np.array([[found.get_value_at_time(k, t) for k in (1, 2, 3)] for t in token.times])
    return np.stack([values, np.full_like(values, np.nan)])


def tuned_praat(tokens: list[Token]) -> dict[str, int]:
    """The ceiling of least error for each group, where a missing formant is 500 Hz off."""

    def error(group: str, ceiling: int) -> float:
        own = [token for token in tokens if token.group == group]
        truth = np.vstack([token.formants for token in own])
        found = np.vstack([praat(token, {group: ceiling})[0] for token in own])
        return np.nanmean(abs(np.where(np.isnan(found), truth + 500, found) - truth))

    groups = dict.fromkeys(token.group for token in tokens)
    return {group: min(CEILINGS, key=partial(error, group)) for group in groups}


def score(tracker: Tracker, tokens: list[Token]) -> dict[str, str]:
    """A formant that is not found counts among the errors over 20%, and not in the means."""
    start = time.process_time()
    found, stds = np.concatenate([tracker(token) for token in tokens], 1)
    speed = sum(len(token.samples) / token.rate for token in tokens) / (time.process_time() - start)
    truth = np.vstack([token.formants for token in tokens])
    groups = np.array([token.group for token in tokens for _ in token.times])
    errors, known = abs(found - truth), ~np.isnan(truth)
    parts = {"all": errors} | {f"F{k + 1}": errors[:, k] for k in range(3)}
    parts |= {name: errors[groups == group] for group, name in GROUPS.items() if group in groups}
    held = np.ma.array(errors < Z_90 * stds, mask=~known)
    coverage = f"{held.mean():.1%} ({', '.join(f'{100 * share:.0f}' for share in held.mean(0))})"
    return {name: f"{np.nanmean(part):.1f}" for name, part in parts.items()} | {
        "over 20%": f"{1 - (errors <= 0.2 * truth)[known].mean():.2%}",
        "90% hold (F1-F3)": "" if np.isnan(stds).all() else coverage,
        "x real time": f"{speed:.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vowels", type=Path, metavar="VOWELS")
    parser.add_argument("--tuning", action="store_true", help="score the tuning talkers instead")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name, tuning, others in conditions(options.vowels):
        tuned, tokens = tuned_praat(tuning), tuning if options.tuning else others
        trackers = {
            "hybrid-ssm": ours,
            "Praat, default": partial(praat, ceilings=dict.fromkeys(GROUPS, 5500)),
            "Praat, told the group": partial(praat, ceilings=tuned),
        }
        rows = {label: score(tracker, tokens) for label, tracker in trackers.items()}
        table = [[label, *row.values()] for label, row in rows.items()]
        ceilings = ", ".join(f"{GROUPS[group]} {value}" for group, value in tuned.items())
        print(f"{name}: {len(tokens)} files, mean absolute error in Hz; ceilings: {ceilings}")
        print(format_table([["", *rows["hybrid-ssm"]], *table]), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
