"""Files that hold the labels of many utterances: HTK's MLF and NIST's CTM."""

import re
from functools import lru_cache
from pathlib import Path

from hybrid_ssm.errors import InputError, naming
from hybrid_ssm.text import read_text

Lines = dict[int, str]  # by their numbers in the file

BUNDLES = (".mlf", ".ctm")

_TIME = r"\d++(?:[.,]\d*+)?"
# The utterance, its audio channel, the start, the duration, the label, and perhaps a confidence.
_CTM_LINE = re.compile(rf"(\S++)\s++\w\s++({_TIME})\s++({_TIME})\s++(\S++)(?:\s.*)?")


def bundle_kind(text: str) -> str | None:
    """``MLF`` or ``CTM``, if this starts like one."""
    if "#!MLF!#" in text[:400].upper():
        return "MLF"
    first = next(iter(_ctm_lines(text[:4000]).values()), "")
    match = _CTM_LINE.fullmatch(first)
    # A row of a table would fit too, but for the letters.
    return "CTM" if match and re.search(r"[^-+.,\deE]", match[1]) else None


def read_bundle(path: Path) -> dict[str, Lines]:
    """Each utterance's lines, under its name as a file's: ``dr1/sa1.lab``."""
    with naming(path):
        status = path.stat()
        return _read(path.resolve(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4)
def _read(path: Path, *_: int) -> dict[str, Lines]:
    """A corpus asks for the same file once for each utterance."""
    text = read_text(path)
    kind = bundle_kind(text) or path.suffix[1:].upper()
    return _parse_ctm(text) if kind == "CTM" else _parse_mlf(text)


def out_of_cells(lines: Lines) -> Lines:
    """The filled lines, less what a spreadsheet adds if it holds each of them in one cell.

    That is a separator after every line, or quotes around it.
    """
    lines = {number: line.strip() for number, line in lines.items() if line.strip()}
    for form in (r"(.*[^\s,;])[,;]++", r'"([^"]*+)"'):
        cells = {
            number: cell for number, line in lines.items() if (cell := re.fullmatch(form, line))
        }
        if len(cells) == len(lines):
            lines = {number: cell[1].strip() for number, cell in cells.items()}
    return lines


def _ctm_lines(text: str) -> Lines:
    lines = enumerate(text.split("\n"), 1)
    return out_of_cells({n: line for n, line in lines if not re.match(r'\s*"?(;;|#)', line)})


def _parse_ctm(text: str) -> dict[str, Lines]:
    """The lines are written anew, as ``start end label``."""
    utterances: dict[str, Lines] = {}
    for number, line in _ctm_lines(text).items():
        if not (match := _CTM_LINE.fullmatch(line)):
            expected = "an utterance, a channel, a start, a duration and a label"
            raise InputError(f"line {number}: expected {expected}")
        start, duration = (float(time.replace(",", ".")) for time in match.group(2, 3))
        lines = utterances.setdefault(f"{Path(match[1]).name.removesuffix('.wav')}.lab", {})
        lines[number] = f"{start:.6f} {start + duration:.6f} {match[4]}"
    return utterances


def _parse_mlf(text: str) -> dict[str, Lines]:
    """An utterance's name is its pattern less the wildcards."""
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
