"""Phone labels."""

from pathlib import Path
from typing import NamedTuple

from hybrid_ssm.errors import InputError, naming


class Segment(NamedTuple):
    """A phone, from ``start`` to ``end`` in seconds."""

    start: float
    end: float
    phone: str


def read_labels(path: Path) -> list[Segment]:
    """Read MOCHA's ``start end phone``, or Festival's header and ``end colour phone``."""
    with naming(path):
        lines = [line.strip() for line in path.read_text(errors="replace").splitlines()]
        first = lines.index("#") + 1 if "#" in lines else 0
        segments: list[Segment] = []
        for number, line in enumerate(lines[first:], first + 1):
            if not line:
                continue
            try:
                a, b, phone = line.split()
                previous = segments[-1].end if segments else 0.0
                times = (previous, float(a)) if first else (float(a), float(b))
            except ValueError:
                raise InputError(f"line {number}: expected two numbers and a phone") from None
            segments.append(Segment(*times, phone))
        if not segments:
            raise InputError("it holds no labels")
    return segments
