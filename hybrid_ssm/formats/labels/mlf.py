"""HTK's master label files, which hold the labels of many utterances."""

import re
from functools import lru_cache
from pathlib import Path

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.text import read_text

Lines = dict[int, str]  # by their numbers in the file


def is_mlf(text: str) -> bool:
    """Whether this starts like an MLF."""
    return "#!MLF!#" in text[:400].upper()


def read_mlf(path: Path) -> dict[str, Lines]:
    """Each utterance's lines, under its pattern less the wildcards: ``dr1/sa1.lab``."""
    with naming(path):
        status = path.stat()
        return _read(path.resolve(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4)
def _read(path: Path, *_: int) -> dict[str, Lines]:
    """A corpus asks for the same file once for each utterance."""
    return parse_mlf(read_text(path))


def parse_mlf(text: str) -> dict[str, Lines]:
    """As `read_mlf`."""
    lines = ((n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip())
    if not any(line.upper() == "#!MLF!#" for _, line in lines):
        raise InputError("an MLF must start with #!MLF!#")
    utterances: dict[str, Lines] = {}
    for start, pattern in lines:
        if pattern.upper() == "#!MLF!#":  # files joined end to end
            continue
        parts = re.split(r"[/\\]", pattern.strip("\"'"))
        name = "/".join(part.lstrip("*") for part in parts if part.strip("*."))
        if not re.fullmatch(r"[\"'].*[\"']|\S*\.[A-Za-z]+", pattern) or not name or "->" in pattern:
            raise InputError(f"line {start}: expected an utterance's name in quotes")
        if name in utterances:
            raise InputError(f"line {start}: {name} is given twice")
        utterances[name] = {}
        for number, line in lines:
            if line == ".":
                break
            utterances[name][number] = line
        else:
            raise InputError(f"truncated: {name} does not end with a full stop")
    return utterances
