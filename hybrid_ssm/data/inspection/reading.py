"""The settings by which files are read, and the form in which findings are told."""

import json
import re
import shlex
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from hybrid_ssm.data.folders import Selection
from hybrid_ssm.formats.articulography.reader import Articulograph
from hybrid_ssm.formats.audio.channels import AudioChannel
from hybrid_ssm.settings import plain


class Verbatim(str):
    """A line that is there to be copied, and must not be wrapped."""


# A line of text, or the rows of a table.
Finding = str | list[list[str]]


@dataclass(frozen=True)
class Reading:
    """The settings of the datamodule mocha that say how to read its files."""

    ema: Articulograph = field(default_factory=Articulograph)
    audio_channel: AudioChannel = None
    exclude: Selection = None
    label_tier: str | None = None

    def settings(self) -> dict[str, Any]:
        """Those that are set, under their keys after ``data.``."""
        values = plain(asdict(self))
        values = {f"ema.{key}": value for key, value in values.pop("ema").items()} | values
        return {key: value for key, value in values.items() if value is not None}


def to_paste(settings: dict[str, Any]) -> Iterator[Finding]:
    """The last lines of a report: ``settings`` as the flags of a command."""
    if settings:
        yield "settings to paste:"
        flags = (f"--data.{k} {shlex.quote(_yaml(k, value))}" for k, value in settings.items())
        yield Verbatim("  " + " ".join(flags))


def _yaml(key: str, value: Any) -> str:
    if not isinstance(value, list | dict):
        return str(value)
    # Quotes stay only where YAML could take a word for something else.
    word = r'"(?!(?i:no|yes|on|off|true|false|null)")([A-Za-z]\w*)"'
    text = re.sub(word, r"\1", json.dumps(value, ensure_ascii=False))
    numbered = key.startswith("ema.") and (key != "ema.names" or isinstance(value, dict))
    return re.sub(r'(?<!: )"([1-9]\d*)"', r"\1", text) if numbered else text
