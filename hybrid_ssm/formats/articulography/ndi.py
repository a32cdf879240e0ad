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
from hybrid_ssm.formats.tables.numbers import parse_numbers
from hybrid_ssm.formats.tables.table import Row, are_units, is_comment, split_line

KIND = "NDI Wave"

_HEADER = re.compile(
    r"(?im)^(?=.*(?:state|status))(?=.*qz)"
    r".*?(wav[ _]?time|audio[ _]?time ?(?:[\[(]s[\])])?)[\"' ]*([\t;,|]?)"
)
_AXES = [re.compile(rf"t{a}(?:[._]\d+)?|{a} ?[\[(]mm[\])](?:[._]\d+)?") for a in "xyz"]
_LOST_STATUS = re.compile(r"(?i)miss|out of|disabled|bad|lost")
_MOST_SENSORS = 64


class _Sensor(NamedTuple):
    """Its number, and the places of its state and of its x, which y and z follow."""

    number: int
    state: int
    x: int


def is_ndi(text: str) -> bool:
    """Whether one of the first lines is the header of either table."""
    return bool(_HEADER.search(text[:20_000]))


def parse_ndi(text: str) -> Columns:
    """The positions ``ch1_x, ch1_y, ch1_z, ch2_x ...``, NaN where a sensor is lost."""
    found = _HEADER.search(text[:20_000])
    assert found
    if re.search("(?i)stat|qz", found[0]):
        raise InputError(
            "an NDI Wave table must keep the order of its columns, with the time first"
        )
    if not (separator := found[2]):
        raise InputError("an NDI Wave table needs its tabs, since its cells hold spaces")
    first = text.count("\n", 0, found.start()) + 1
    lines = text[found.start() :].split("\n")
    header = [" ".join(cell.lower().split()) for cell in split_line(lines[0], separator)]
    time = next((i for i, name in enumerate(header) if "time" in name), 0)
    sensors, by_state = _sensors(header), found[1].lower().startswith("wav")
    cells: list[Row] = []
    numbers = []
    for number, line in enumerate(lines[1:], first + 1):
        row = split_line(line, separator)
        if any(row) and not is_comment(line) and (cells or not are_units(row)):
            row = _whole(row, header, sensors, number)
            positions = (c for sensor in sensors for c in _position(row, sensor, by_state, number))
            cells.append([row[time] or "nan", *positions])
            numbers.append(number)
    if not cells:
        raise InputError("an NDI Wave table without frames")
    _require_one_mark(cells, numbers)
    values = parse_numbers(cells, numbers)
    values = values[np.diff(values[:, 0], prepend=np.nan) != 0]  # a frame is at times written twice
    names = socket_names([sensor.number for sensor in sensors])
    return Columns(KIND, values[:, 1:], names, values[:, 0], unit="mm")


def _require_one_mark(cells: list[Row], lines: list[int]) -> None:
    """NDI groups no thousands, so a comma among decimal points is damage."""
    joined = ["".join(row) for row in cells]
    commas = [line for line, row in zip(lines, joined, strict=True) if "," in row]
    if commas and any("." in row for row in joined):
        raise InputError(f"line {commas[0]}: decimal commas, among decimal points")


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


def _whole(row: Row, header: Row, sensors: list[_Sensor], line: int) -> Row:
    """A row as wide as the header. An editor may have trimmed the empty cells of a lost sensor."""
    width = max(i for i, name in enumerate(header) if name) + 1
    trimmed = len(row) > sensors[-1].state - 1 and not any(row[sensors[-1].state + 1 :])
    if any(row[width:]) or (len(row) < width and not trimmed):
        raise InputError(f"line {line}: {len(row)} cells, but the header has {width}")
    return row + [""] * (width - len(row))


def _position(row: Row, sensor: _Sensor, by_state: bool, line: int) -> Row:
    """``by_state``: as in the first table, where every state but OK is a lost frame."""
    state = row[sensor.state]
    if by_state and state and not re.match(r"[A-Za-z][A-Za-z ]", state):
        raise InputError(f"line {line}: {state[:40]!r} stands where a sensor's state should")
    if not re.match(r"(?i)ok\b", state) if by_state else _LOST_STATUS.search(state):
        return ["nan"] * 3
    return [cell or "nan" for cell in row[sensor.x : sensor.x + 3]]
