"""The broad class of each phone, for MOCHA's symbols, ARPAbet and SAMPA."""

from collections.abc import Iterable

_SILENCE = "sil breath pau sp spn h# epi brth ssil _ <p:>"

# MOCHA and ARPAbet, without case or stress. Affricates count as stops.
_ENGLISH = {
    "vowel": "@ @@ a aa ae ah ai ao aw ax axr ay e eh ei eir er ey i i@ ih ii ix iy o oi oo ou ow"
    " oy u uh uu uw ux",
    "stop": "p t k b d g ch jh dx q pcl tcl kcl bcl dcl gcl",
    "fricative": "f v th dh s z sh zh h hh hv",
    "nasal": "m n ng em en eng nx",
    "approximant": "l el r w y",
    "silence": _SILENCE,
}
# Without the mark of length.
_SAMPA = {
    "vowel": "a e i o u y A E I O Q U V Y @ { 2 3 6 9 aI aU eI oU OI OY @U I@ e@ U@",
    "stop": "p t k b d g ? tS dZ ts pf",
    "fricative": "f v T D s z S Z C x h",
    "nasal": "m n N",
    "approximant": "l r R w j",
    "silence": _SILENCE,
}
CLASSES = (*_ENGLISH, "other")


def phone_classes(phones: Iterable[str]) -> dict[str, str]:
    """One of `CLASSES` for each phone of an inventory, by the alphabet that knows most of it."""
    phones = set(phones)
    readings = [
        _read(_ENGLISH, {phone: phone.lower().rstrip("012") for phone in phones}),
        _read(_SAMPA, {phone: phone.removesuffix(":") for phone in phones}),
    ]
    return dict.fromkeys(phones, "other") | max(readings, key=len)


def _read(alphabet: dict[str, str], symbols: dict[str, str]) -> dict[str, str]:
    known = {symbol: name for name, members in alphabet.items() for symbol in members.split()}
    return {phone: known[symbol] for phone, symbol in symbols.items() if symbol in known}
