"""Audio and articulography start together, but need not end together."""

from hybrid_ssm.data.folders import listing
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.recording import Articulation

MAX_MISMATCH = 0.5  # seconds

_ADVICE = "check data.ema.rate, or if they do start together, raise data.max_mismatch"


def check_length(track: Articulation, seconds: float, limit: float = MAX_MISMATCH) -> float:
    """By how much audio of so many ``seconds`` outlasts the track, which may not outlast it."""
    if track.times[-1] > seconds + limit:
        raise InputError(
            f"it lasts {track.times[-1]:.2f} s but its audio {seconds:.2f} s; {_ADVICE}"
        )
    return seconds - float(track.times[-1])


def check_shortfalls(shortfalls: dict[str, float], limit: float = MAX_MISMATCH) -> str | None:
    """The warning for the recordings whose coils end early. If most do, their rate is in doubt."""
    early = [f"{name} ({seconds:.2f} s)" for name, seconds in shortfalls.items() if seconds > limit]
    fault = f"articulography that ends well before its audio in {len(early)}: {listing(early)}"
    if len(early) > len(shortfalls) / 2:
        raise InputError(f"{fault}; {_ADVICE}")
    return f"{fault}; they are used as far as they go" if early else None
