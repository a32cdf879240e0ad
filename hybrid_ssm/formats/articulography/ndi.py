"""The two tables that NDI Wave's programs export.

Column names repeat for every sensor, so the columns are found by their places:

    Wav Time, then for each sensor: its label, Frame, State, Q0 Qx Qy Qz, Tx Ty Tz
    AudioTime[s], MeasId, WavId, then: Sensor N Id, Sensor N Status, X[mm] Y[mm] Z[mm], Q0 Qx Qy Qz
"""

import re
from typing import NamedTuple

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.columns import Columns, socket_names
from hybrid_ssm.formats.tables.cells import read_cells
from hybrid_ssm.formats.tables.layout import Layout, Row

KIND = "NDI Wave"

_TIME = re.compile(r"(wav|audio)[ _]?time")
_AXES = [re.compile(rf"(t{a}|{a} ?[\[(]mm[\])])([._]\d+)?( \(mm\))?") for a in "xyz"]
_LOST_STATUS = re.compile(r"(?i)miss|out of|disabled|bad|lost")
_MOST_SENSORS = 64


class _Sensor(NamedTuple):
    """Its number, and the places of its state and of its x, which y and z follow."""

    number: int
    state: int
    x: int


def parse_ndi(text: str, layout: Layout) -> Columns | None:
    """The positions ``ch1_x, ch1_y, ch1_z, ch2_x ...``, NaN where lost; None of another table."""
    header = [" ".join(name.lower().split()) for name in layout.names or []]
    time = next((i for i, name in enumerate(header) if _TIME.match(name)), None)
    if time is None or not all(re.search(word, str(header)) for word in ("stat(e|us)", "qz")):
        return None
    sensors = _sensors(header)
    # An editor may have trimmed the empty cells of a lost sensor.
    layout = layout._replace(shorter=(sensors[-1].state, sensors[-1].state + 1), grouped=False)
    numbers = [time, *(sensor.x + axis for sensor in sensors for axis in range(3))]
    cells = read_cells(text, layout, numbers, [sensor.state for sensor in sensors])
    values = cells.values
    for k, states in enumerate(cells.texts.T):
        lost = {state: _is_lost(state, header[time].startswith("wav")) for state in set(states)}
        values[[lost[state] for state in states], 1 + 3 * k : 4 + 3 * k] = np.nan
    values = values[~cells.bare]
    values = values[np.diff(values[:, 0], prepend=np.nan) != 0]  # a frame is at times written twice
    names = socket_names([sensor.number for sensor in sensors])
    return Columns(KIND, values[:, 1:], names, values[:, 0], unit="mm")


def _sensors(header: Row) -> list[_Sensor]:
    states = [i for i, name in enumerate(header) if re.search(r"stat(e|us)", name)]
    if not 0 < len(states) <= _MOST_SENSORS:
        raise InputError(
            f"an NDI Wave table of {len(states)} sensors; {_MOST_SENSORS} is the limit"
        )
    sensors = []
    bounds = zip(states, [0, *states[1:]], [*states[1:], len(header)], strict=True)
    for count, (state, start, end) in enumerate(bounds, 1):
        places = [i for i in range(start, end - 2) if all(map(re.fullmatch, _AXES, header[i:end]))]
        if len(places) != 1 or places[0] < state:
            expected = "Tx Ty Tz, or X[mm] Y[mm] Z[mm]"
            raise InputError(f"near column {state + 1}: expected a state, then {expected}")
        named = re.match(r"sensor[ _]?(\d{1,4})", header[state])
        sensors.append(_Sensor(int(named[1]) if named else count, state, places[0]))
    return sensors


def _is_lost(state: str | float, unless_ok: bool) -> bool:
    """``unless_ok``: as in the first table. An empty cell's state is NaN."""
    words = state.strip() if isinstance(state, str) else ""
    if unless_ok and words and not re.match(r"[A-Za-z][A-Za-z ]", words):
        raise InputError(f"{words[:40]!r} stands where a sensor's state should")
    return not re.match(r"(?i)ok\b", words) if unless_ok else bool(_LOST_STATUS.search(words))
