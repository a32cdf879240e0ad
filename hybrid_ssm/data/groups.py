"""What stays together when a corpus is divided: a text with all its takes, a speaker, a day."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from hybrid_ssm.errors import InputError

GROUPS = {
    "text": "text (the last number of a stem, takes aside)",
    "speaker": "speaker (the folder, or else what starts a stem)",
    "number": "the number that ends a stem",
    "utterance": "utterance",
}

_TAKES = "take|tk|rep|repeat|repetition|attempt|session|sess|day|mic|ch|channel|copy"
_TAKE = re.compile(rf"(?i)[ _.-]*(?:(?<![a-z])(?:{_TAKES})[ _.-]?\d+|\(\d+\)|(?<![a-z])copy$)")
# A last number that may count takes, as in s07_2 and F01_B01_S07_R02_N, or may be the text.
_PERHAPS_TAKE = re.compile(r"(?i)(?<=\d)(?:[ _.-]?(?:trial|run|[rtv])[ _.-]?0*|[ _.-])\d(?=\D*$)")


def groups_of(names: Sequence[str], group: str) -> list[str]:
    """The group of each name, which is a path under the corpus's root without its suffix.

    ``group`` is one of `GROUPS`, or a regular expression to search each name for: what it matches,
    or else its first parenthesis, is the group.
    """
    if group == "text":
        return _texts([PurePosixPath(name).name for name in names])
    if group == "speaker":
        folders = [name.rpartition("/")[0] for name in names]
        starts = [re.split("[ _-]", PurePosixPath(name).name)[0] for name in names]
        return folders if len(set(folders)) > 1 else starts
    if group == "number":
        return [_last_number(name) if name[-1:].isdecimal() else name for name in names]
    return list(names) if group == "utterance" else [_search(group, name) for name in names]


def _texts(stems: list[str]) -> list[str]:
    bare = [_TAKE.sub("", stem) for stem in stems]
    numbers = [tuple(re.findall(r"\d+", stem)) for stem in bare]
    # What ends every stem alike, such as _16k, tells no text from another.
    while all(len(each) > 1 and each[-1] == numbers[0][-1] for each in numbers) and numbers:
        bare = [re.sub(r"\d+(?=\D*$)", "", stem) for stem in bare]
        numbers = [each[:-1] for each in numbers]
    texts = [_last_number(stem) for stem in bare]
    if all(map(_PERHAPS_TAKE.search, bare)):
        before = [_last_number(_PERHAPS_TAKE.sub("", stem)) for stem in bare]
        texts = before if len(set(before)) > len(set(texts)) else texts
    # Where only the takes differ, as in run_rep1 and run_rep2, they are all there is to go by.
    return texts if len(set(texts)) > 1 else [_last_number(stem) for stem in stems]


def _last_number(stem: str) -> str:
    """Padded, so that it sorts as a number. A stem that has none stands for itself."""
    numbers = re.findall(r"\d+", stem)
    return f"{int(numbers[-1]):09}" if numbers else stem


def _search(pattern: str, name: str) -> str:
    try:
        match = re.search(pattern, name)
    except re.error as error:
        raise InputError(f"group: {pattern!r} is not a regular expression ({error})") from None
    if not match:
        raise InputError(
            f"group: {pattern!r} is none of {', '.join(GROUPS)}, and is not found in {name!r}"
        )
    return match[min(1, match.re.groups)] or ""
