"""Haskins' mview files: audio, coils and phones in one MATLAB struct array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.columns import Columns

_AUDIO_RATE = 4000  # no articulograph is as fast


@dataclass(frozen=True)
class Mview:
    """The struct's entries, each with a ``NAME``, an ``SRATE`` and a ``SIGNAL``."""

    entries: list[dict[str, Any]]

    @classmethod
    def among(cls, variables: dict[str, Any]) -> "Mview | None":
        """The recording in a MATLAB file's variables, if there is one."""
        for value in variables.values():
            if isinstance(value, list) and value and {"NAME", "SRATE", "SIGNAL"} <= value[0].keys():
                return cls(value)
        return None

    def has_audio(self) -> bool:
        """Whether the audio is in the file, rather than beside it."""
        return any(rate >= _AUDIO_RATE for _, rate, _ in self._signals())

    def audio(self) -> tuple[np.ndarray, float]:
        """Samples ``(N, channels)``, and their rate."""
        for _, rate, signal in self._signals():
            if rate >= _AUDIO_RATE:
                # MATLAB stores whole numbers in the smallest type that holds them.
                return signal.astype(np.float32) / (1 if signal.dtype.kind == "f" else 2**15), rate
        raise InputError("this mview file holds no audio")

    def columns(self) -> Columns:
        """The coils' positions, ``tt_x, tt_y, tt_z ...``, without their angles."""
        coils = [(n, rate, s[:, :3]) for n, rate, s in self._signals() if rate < _AUDIO_RATE]
        if len({(rate, len(signal)) for _, rate, signal in coils}) > 1:
            coils = [coil for coil in coils if coil[2].shape[1] > 1]  # not a derived measure
        if len({(rate, len(signal)) for _, rate, signal in coils}) != 1:
            raise InputError("this mview file has no coils, or coils of differing rate or length")
        names = [
            f"{name}_{axis}" if signal.shape[1] > 1 else name
            for name, _, signal in coils
            for axis in "xyz"[: signal.shape[1]]
        ]
        values = np.hstack([signal for _, _, signal in coils]).astype(float)
        return Columns("mview", values, names, rate=coils[0][1], unit="mm")

    def phones(self) -> list[tuple[float, float, str]]:
        """Start, end and name of each; empty if the file has none."""
        phones = self.entries[0].get("PHONES")
        try:
            spans = (
                [(p["OFFS"].ravel(), p["LABEL"]) for p in phones] if type(phones) is list else []
            )
            return [(float(a), float(b), label.strip()) for (a, b), label in spans]
        except (KeyError, AttributeError, ValueError):
            raise InputError("its PHONES need a LABEL and two OFFS each") from None

    def _signals(self) -> list[tuple[str, float, np.ndarray]]:
        signals = []
        for entry in self.entries:
            name, rate, signal = entry["NAME"], entry["SRATE"], entry["SIGNAL"]
            if not isinstance(signal, np.ndarray) or signal.ndim != 2 or not signal.size:
                continue  # empty, or a film
            if not (isinstance(name, str) and isinstance(rate, np.ndarray) and rate.size == 1):
                raise InputError("an mview signal lacks its NAME or its SRATE")
            signal = signal.T if len(signal) == 1 else signal
            signals.append((name.strip(), float(rate.item()), signal))
        return signals
