"""A datamodule meets a checkpoint: is this its corpus, and what has become of its split?

An ``identity`` is what `DataModule.identity` gave the checkpoint. Those of the first release have
no ``splits``, only a ``fingerprint`` of the corpus's stems.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybrid_ssm.data.audit import among, differences
from hybrid_ssm.data.folders import fingerprint
from hybrid_ssm.data.record import Entry, recording

if TYPE_CHECKING:
    from hybrid_ssm.data.base import DataModule

Identity = Mapping[str, Any]

# Settings that can change without calling for a new split.
_BESIDE_THE_SPLIT = ("root", "exclude", "download", "download_url", "batch_size", "num_workers")


def resume(data: "DataModule", identity: Identity) -> None:
    """Go on with a checkpoint's split, unless the corpus or the settings are others."""
    kept, record = _has_settings_of(data, identity), identity.get("splits")
    if not record:
        if kept and "group" in data.settings and "group" not in identity["settings"]:
            data.regroup("number")
        if kept and not has_other_stems(data, identity):
            return
    elif kept and _rejoin(data, identity, ("train", "val", "test")):
        return data.inherit(identity)
    if data.settings.get("root") and data.record() != record:
        cause = "corpus differs" if kept else "settings of the data differ"
        note = f"the {cause} from the checkpoint's, so the split is drawn anew"
        data.history = data.history.noting(note)
    data.inherit(identity)


def score(data: "DataModule", identity: Identity, description: Any, selected: bool) -> str:
    """Choose what to test a checkpoint on, and say in words where that comes from.

    It is what ``data.test`` has ``selected``; or the checkpoint's own test, if this is its corpus;
    or else all of the corpus.
    """
    own, other = "the corpus it was trained on", "another corpus than it was trained on"
    record, root = identity.get("splits"), data.settings.get("root")
    redrawn = not _has_settings_of(data, identity, ("held_out", "group"))
    if not record:
        return _score_unrecorded(data, identity, description, selected, redrawn) or other
    data.inherit(identity)
    if not root and not selected:  # generated, or read from where its own settings say
        same = _has_settings_of(data, identity)
        if same:
            _rejoin(data, identity, ("test",))
        return own if same else other
    data.trained_on = description
    if not selected and _rejoin(data, identity, ("test",)):
        if redrawn:
            note = "the recorded test is scored: data.held_out and data.group do not change it"
            data.history = data.history.noting(note)
        unscored = "; files added since are scored only with --data.test"
        return own + unscored * has_other_stems(data, identity)
    if not selected:
        data.test = None
    known = {recording(content) for each in record.values() for _, content in each}
    familiar = 2 * len(among(data.record(), "test", known)) > len(data.record()["test"])
    return own if selected and familiar else other


def sides_of(identity: Identity) -> dict[str, str]:
    """The split of each recording in a checkpoint. All that it was ever trained on is ``train``."""
    record = identity.get("splits") or {}
    sides = {recording(c): s for s in ("test", "val", "train") for _, c in record.get(s, ())}
    return sides | dict.fromkeys(identity.get("earlier", {}).get("trained", ()), "train")


def settled(sides: Mapping[str, str], found: Sequence[Entry]) -> dict[int, str]:
    """The same by index. A corpus of only held-out recordings, such as a speaker's, is new."""
    known = {i: sides[r] for i, (_, c) in enumerate(found) if (r := recording(c)) in sides}
    return known if "train" in known.values() else {}


def validates_as(data: "DataModule", identity: Identity) -> bool:
    """Whether a checkpoint's validation scores can be compared with those to come."""
    if not (identity.get("splits") and data.settings.get("root")):
        return _has_settings_of(data, identity) and not has_other_stems(data, identity)
    then, now = ([c for _, c in each["val"]] for each in (identity["splits"], data.record()))
    return then == now


def has_other_stems(data: "DataModule", identity: Identity) -> bool:
    """Whether files have come, gone or been renamed since a checkpoint was written."""
    root = data.settings.get("root")
    return bool(root and fingerprint(Path(root)) != identity.get("fingerprint"))


def _score_unrecorded(
    data: "DataModule", identity: Identity, description: Any, selected: bool, redrawn: bool
) -> str | None:
    """As `score`, where only the path and the stems tell. None stands for another corpus."""
    root, changed = data.settings.get("root"), has_other_stems(data, identity)
    in_place = not root or str(Path(root).resolve()) == identity.get("root")
    if selected or (changed and not in_place):
        data.trained_on = description
    if changed and in_place:
        note = "the corpus differs from the checkpoint's: files have come or gone since training"
        data.history = data.history.noting(note)
    if selected or changed or redrawn:
        data.inherit(identity)
    if in_place:
        return "the corpus it was trained on"
    return None if changed else "the corpus it was trained on, if its stems are to go by"


def _rejoin(data: "DataModule", identity: Identity, splits: Sequence[str]) -> bool:
    """Follow the recorded split, and note which files of these splits differ."""
    if followed := data.follow(record := identity["splits"]):
        data.history = data.history.noting(*differences(record, data.record(), splits))
    return followed


def _has_settings_of(data: "DataModule", identity: Identity, names: Sequence[str] = ()) -> bool:
    """Whether these settings, or all that a split can depend on, are the checkpoint's."""
    then, now = identity.get("settings") or {}, data.settings
    names = names or [name for name in now if name not in _BESIDE_THE_SPLIT]
    return all(then[name] == now[name] for name in names if name in then and name in now)
