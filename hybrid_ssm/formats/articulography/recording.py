"""An articulograph recording in seconds and millimetres, whatever file it came from."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.channels import coil_of, derived_channels, is_reference
from hybrid_ssm.settings import suggestion

STILL = 1.0  # mm; a reference coil moves less once head motion is removed

# The range in mm of the liveliest channel in an utterance. Speech has 8 to 35, so a unit that is
# wrong by a factor of ten falls outside.
_MOTION = 2.5, 80.0


@dataclass(frozen=True)
class Articulation:
    """``times (N,)`` in seconds and ``positions (N, channels)`` in mm, NaN where a coil is lost.

    They were read in ``unit`` from a file of the format ``kind``; ``assumed`` unless the user said.
    The file itself calls the channels ``originals``. Those that are ``auxiliary`` are learned only
    when asked for.
    """

    times: np.ndarray
    channels: list[str]
    positions: np.ndarray
    kind: str = ""
    unit: str = "mm"
    assumed: bool = True
    originals: tuple[str, ...] = ()
    auxiliary: frozenset[str] = frozenset()

    @property
    def rate(self) -> float:
        """Frames per second."""
        steps = np.diff(self.times)
        # The mean undoes rounded times, and the median tells gaps apart.
        return 1 / float(steps[steps <= 1.6 * np.median(steps)].mean())

    @property
    def ranges(self) -> np.ndarray:
        """``(channels,)``: the span of the middle 96% of the positions; 0 without any."""
        seen = (column[~np.isnan(column)] for column in self.positions.T)
        return np.array([np.ptp(np.percentile(x, [2, 98])) if len(x) else 0.0 for x in seen])

    @property
    def moving(self) -> list[str]:
        """The channels to learn by default: no reference coil, empty socket or velocity."""
        aside = self.auxiliary | derived_channels(self.channels)
        channels = [name for name in self.channels if not (is_reference(name) or name in aside)]
        if not all(re.fullmatch(r"ch\d+_[xyz]", name) for name in channels):
            return channels
        # A socket's number does not tell what its coil is glued to, but its motion does.
        spans = zip(self.channels, self.ranges, strict=True)
        lively = {name[:-2] for name, span in spans if span > STILL}
        return [name for name in channels if name[:-2] in lively] or channels

    @property
    def coils(self) -> dict[str, list[int]]:
        """The columns of each coil: x, y and z, or as many of them as it has."""
        coils: dict[str, list[int]] = {}
        for name, column in sorted((name, i) for i, name in enumerate(self.channels)):
            if coil := coil_of(name):
                coils.setdefault(coil, []).append(column)
        return dict(sorted(coils.items(), key=lambda item: min(item[1])))

    def find_coil(self, coil: str | int) -> str:
        """The present name of a coil in three dimensions, given by name or by number."""
        wanted = f"ch{coil}" if str(coil).isdecimal() else str(coil).lower()
        solid = {name: columns for name, columns in self.coils.items() if len(columns) == 3}
        aliases = {coil_of(self.originals[c[0]]): n for n, c in solid.items() if self.originals}
        if name := wanted if wanted in solid else aliases.get(wanted):
            return name
        hint = f"; {suggestion(wanted, list(solid))}" if solid else ""
        raise InputError(f"it has no coil {coil!r} with x, y and z{hint}")

    def check_motion(self) -> None:
        """Refuse motion too small or large for speech. If the user gave the unit, only warn."""
        moving = np.isin(self.channels, self.moving)
        if np.isnan(self.positions[:, moving]).all():
            return
        spans = self.ranges[moving]
        widest = spans.max()
        # One coil that has come loose says nothing about the unit.
        if widest >= _MOTION[0] and (widest <= _MOTION[1] or np.median(spans) <= _MOTION[1] / 4):
            return
        if self.assumed or not _MOTION[0] / 5 < widest < _MOTION[1] * 1.5:
            raise InputError(
                f"read in {self.unit}, its liveliest coil moves {widest:.2f} mm, where speech has "
                "10 to 30: check the unit, data.ema.unit, or if it is no speech, see data.exclude"
            )
        amount = "little" if widest < _MOTION[0] else "much"
        warnings.warn(f"read in {self.unit}, some recordings move too {amount}", stacklevel=1)
