"""What each column of a series is: the time, a channel, a known state or the regime."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.settings import suggestion

# Each entry is a column's name, or a regular expression for whole names.
Names = str | list[str] | None

CALENDAR = ("year", "month", "day", "hour", "minute", "second")

_TIME = re.compile(r"(time|frame|date|date ?time|time ?stamp)( ?[(\[].*| m?s)?")
# These may as well name a measurement, such as a reaction time, so they count only if they rise.
_CLOCK = re.compile(
    r"(.* )?(time|zeit|temps|t(ie|e)mpo|tijd|date|elapsed|clock|epoch|index|idx|frame|sample|step"
    r"|tick|row|id|no|nr|m?sec|ms|second|min|minute|hour|day|week|month|year|unnamed)s?\b.*"
    r"|#|t\W+m?s(ec)?\W?"
)
_LETTER = re.compile(r"[tsnki]( ?[(\[](min|h|d|days?)[)\]])?")  # T may be a temperature
_STATE = re.compile(r"state( ?\d+| ?\[\d+\]| ?\(\d+\)| [a-z])( [(\[].*)?")
_STATE_OR_NOT = re.compile(r"state( \w+)?( [(\[].*)?")
_RAMP = 10  # rows, in fewer of which any column may rise evenly


class Chosen(NamedTuple):
    """The user's word on the columns, as `SeriesDataModule` describes it."""

    time: Names = None
    states: Names = None
    channels: Names = None


def find_roles(columns: dict[str, np.ndarray], dates: list[str], chosen: Chosen) -> dict[str, str]:
    """``time``, ``channel``, ``state``, ``regime`` or ``unused`` for each name, in their order."""
    words = {name: re.sub(r"[\s_.-]+", " ", name.lower()).strip() for name in columns}
    time, states, channels = (
        _matching(setting, given, [*columns, *dates * (setting == "time")])
        for setting, given in chosen._asdict().items()
    )
    clocks = _clocks({n: v for n, v in columns.items() if n not in states + channels}, words, dates)
    if chosen.time is None and not (time := clocks or _letters(columns, words, states + channels)):
        _refuse_ramp(columns, [*states, *channels])
    roles = {name: "time" if name in time else "unused" for name in dates}
    for name in columns:
        if re.fullmatch(r"regimes?( [(\[].*)?", words[name]):
            roles[name] = "regime"
        elif name in time or name in states:
            roles[name] = "time" if name in time else "state"
        elif name in channels:
            roles[name] = "channel"
        elif chosen.states is None and _STATE.fullmatch(words[name]):
            roles[name] = "state"
        elif chosen.channels is not None or name in clocks:
            roles[name] = "unused"
        elif chosen.states is None and _STATE_OR_NOT.fullmatch(words[name]):
            raise InputError(
                f"the column {name!r} may be a known state or a channel: "
                "name the known states in data.states, or set it to [] if there are none"
            )
        else:
            roles[name] = "channel"
    return roles


def _matching(setting: str, given: Names, names: list[str]) -> list[str]:
    found = []
    for entry in [given] if isinstance(given, str) else given or []:
        fitting = [entry] * (entry in names)
        with suppress(re.error):
            fitting = fitting or [name for name in names if re.fullmatch(entry, name)]
        # A pattern may fit nothing, but a plain name that does not is misspelt.
        if not fitting and not re.search(r"[*+?|]", entry):
            raise InputError(f"data.{setting}: it has no {entry!r}; {suggestion(entry, names)}")
        found += fitting
    return found


def _clocks(columns: dict[str, np.ndarray], words: dict[str, str], dates: list[str]) -> list[str]:
    """The columns whose names, or names and values, leave no doubt."""
    parts = [name for name in columns if words[name] in CALENDAR]
    return dates + [
        name
        for name, values in columns.items()
        if _TIME.fullmatch(words[name])
        or (name in parts and len(parts + dates) > 1)
        or (_CLOCK.fullmatch(words[name]) and _rises(values))
    ]


def _letters(columns: dict[str, np.ndarray], words: dict[str, str], taken: list[str]) -> list[str]:
    """For a table without another clock: the first of ``t``, ``T`` or ``n`` that rises."""
    lettered = (name for name in columns if name not in taken and _LETTER.fullmatch(words[name]))
    return [name for name in lettered if _rises(columns[name])][:1]


def _rises(values: np.ndarray) -> bool:
    """As a clock does, even one that stands still at times, or starts again."""
    steps = np.diff(values[np.isfinite(values)])
    return bool(len(steps) and (steps > 0).mean() > (0.2 if (steps >= 0).all() else 0.9))


def _refuse_ramp(columns: dict[str, np.ndarray], taken: list[str]) -> None:
    """A first column of any name may be a clock."""
    for name in list(columns)[:-1][:1]:
        steps = np.diff(columns[name])
        even = len(steps) >= _RAMP and steps[0] > 0 and np.allclose(steps, steps[0], 0.02, 0)
        if even and name not in taken:
            raise InputError(
                f"the column {name!r} rises evenly, as a clock does: "
                "name it in data.time if it is one, and set that to [] if it is a channel"
            )
