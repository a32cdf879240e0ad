"""What the names of an articulography file's columns mean."""

import re
from collections import Counter

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.columns import Columns
from hybrid_ssm.settings import suggestion

UNITS = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "0.01mm": 0.01, "um": 0.001}  # in mm

_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3}
_TIME = re.compile(
    r"(?i)(?:t|(?:wav ?|audio ?)?times?|timestamp|zeit|temps|t(?:ie|e)mpo|tijd|)"
    r"[ _]?(|m?s|m?sec|seconds)"
)
_COUNTER = re.compile(r"(?i)frames?|samples?|index|n|no\.?|#|")
_NO_POSITION = re.compile(r"(?i).*_(phi|theta|rms|extra|std|std_[xyz]|o[xyz]|newflag)")
_MNGU0 = re.compile(r".*_p[xyz]")
# mngu0's _px is sideways, out of the midsagittal plane.
_REFERENCE = re.compile(r"(?i)(ui|bn|ref|head|nose)_.*|\*+|.*_px")
_MOTION = r"t?(?:vel|velo|velocity|acc|accel|acceleration)\d?|speed|jerk|deriv\w*|diff|eucl\w*"
_DERIVED = re.compile(rf"{_MOTION}|(?:[vaq]|dd?)[xyz]|q[0w]|[xyz](?:{_MOTION})")
_SHORT_MOTION = re.compile(r"[va]|dd?|d?dot|delta\d?")  # these count only beside a whole channel
_PER_SECOND = re.compile(r"[mcu]?m/s.*")


def is_reference(name: str) -> bool:
    """Whether a channel is left out by default: a reference coil's, or an unused one."""
    return bool(_REFERENCE.fullmatch(name))


def coil_of(name: str) -> str | None:
    """``tt`` of ``tt_x``."""
    return name[:-2] if name.endswith(("_x", "_y", "_z")) else None


def derived_channels(channels: list[str]) -> set[str]:
    """Those that are no position: ``tt_x_vel``, ``acc_tt_y``, ``ttVelX``, ``jaw_d``, ``tt_q0``.

    The coil or the channel that they belong to must be there too, so that the velum's ``vel_x`` is
    none.
    """
    words = {name: _words(name) for name in channels}
    own = {name: " ".join(words[name][:-1]) for name in channels if coil_of(name)}
    coils: set[str | None] = set(own.values())
    wholes = {" ".join(parts) for parts in words.values()}
    derived = set()
    for name, parts in words.items():
        for i, part in enumerate(parts):
            if (long := _DERIVED.fullmatch(part)) or _SHORT_MOTION.fullmatch(part):
                rest = " ".join(parts[:i] + parts[i + 1 :])
                others = coils - {own.get(name)} if long else ()
                if rest in wholes or any(f" {coil} " in f" {rest} " for coil in others):
                    derived.add(name)
    return derived


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())


def renamed(channels: list[str], names: list[str] | dict[str, str] | None) -> list[str]:
    """Under the user's ``names``: one for each channel or coil of three, or some by their keys."""
    if isinstance(names, dict):
        channels = _renamed_by_key(channels, names)
    elif names and len(names) == len(channels):
        channels = list(map(_tidy, names))
    elif names and 3 * len(names) == len(channels):
        channels = [f"{coil.lower()}_{axis}" for coil in names for axis in "xyz"]
    elif names:
        raise InputError(
            f"it has {len(channels)} channels, but data.ema.names has {len(names)} names; "
            "to name only some coils, give their numbers, as in {4: tt, 7: ul}"
        )
    for name, count in Counter(channels).items():
        if count > 1 and name.strip("*"):
            raise InputError(
                f"{count} channels are called {name!r}: rename them, or give data.ema.names"
            )
    return channels


def interpret(columns: Columns) -> Columns:
    """Positions alone under tidy names, with the times and the unit that the names tell."""
    labels = columns.names or _anonymous(columns)
    split = [_without_unit(label) for label in labels]
    kept, times = [], columns.times
    for index, (name, unit) in enumerate(split):
        time = _TIME.fullmatch(name)
        if name and time and (scale := _SECONDS.get(unit or time[1].lower())):
            times = columns.values[:, index] * scale if times is None else times
        elif not (_COUNTER.fullmatch(name) or _NO_POSITION.fullmatch(name)):
            kept.append(index)
    kept = [i for i in kept if not _PER_SECOND.fullmatch(split[i][1])]
    if any(_MNGU0.fullmatch(split[i][0]) for i in kept):
        kept = [i for i in kept if _MNGU0.fullmatch(split[i][0])]
    if not kept:
        raise InputError("it has no column of positions")
    channels = [_tidy(split[i][0]) for i in kept]
    unit = (
        _stated_unit({split[i][1] for i in kept})
        or columns.unit
        or _usual_unit(columns.kind, labels)
    )
    return columns._replace(values=columns.values[:, kept], names=channels, times=times, unit=unit)


def _anonymous(columns: Columns) -> list[str]:
    """Names for a bare matrix. A first column that rises in even steps is the time."""
    steps = np.diff(columns.values[:, 0])
    even = len(steps) > 2 and steps.min() > 0 and steps.max() <= 2.01 * steps.min()
    first = ["frame" if (steps == 1).all() else "time"] if even else []
    return [*first, *(f"ch{i + 1}" for i in range(columns.values.shape[1] - len(first)))]


def _without_unit(label: str) -> tuple[str, str]:
    """``tt_x (mm)``, ``tt_x [mm]`` and ``tt_x_mm`` are ``tt_x`` in ``mm``."""
    label = " ".join(label.split())
    match = re.fullmatch(r"(?i)(.+?) ?(?:[(\[](.{1,12})[)\]]|[_/ ]([mcu]m))", label[:200])
    if not match:
        return label, ""
    return match[1], re.sub("[µμ]", "u", match[2] or match[3]).replace(" ", "").lower()


def _tidy(name: str) -> str:
    """``TT X`` and ``Tt.x`` are ``tt_x``. Names without an axis stay as they are."""
    match = re.fullmatch(r"(?i)(.+)[-_. ]([xyz])", name)
    return f"{match[1]}_{match[2]}".lower() if match else name


def _renamed_by_key(channels: list[str], names: dict[str, str]) -> list[str]:
    """A key is a socket's or a column's number, or the file's own name for a coil or a channel."""
    new = {f"ch{key}" if key.isdecimal() else key.lower(): name for key, name in names.items()}
    owners = [name.lower() if name.lower() in new else coil_of(name) or name for name in channels]
    for key in new:
        if key not in owners:
            known = list(dict.fromkeys(owners))
            raise InputError(f"data.ema.names: it has no {key!r}; {suggestion(key, known)}")
    return [
        _tidy(new[owner] + name[len(owner) :]) if owner in new else name
        for name, owner in zip(channels, owners, strict=True)
    ]


def _stated_unit(units: set[str]) -> str | None:
    known = units & UNITS.keys()
    if len(known) > 1:
        raise InputError(f"its columns have differing units: {', '.join(sorted(known))}")
    return known.pop() if known else None


def _usual_unit(kind: str, labels: list[str]) -> str:
    if any(map(_MNGU0.fullmatch, labels)):
        return "cm"
    # Angles mark a converted Carstens file, and deviations one of our own.
    return (
        "0.01mm" if kind == "EST Track" and not any(map(_NO_POSITION.fullmatch, labels)) else "mm"
    )
