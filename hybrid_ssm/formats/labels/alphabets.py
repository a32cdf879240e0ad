"""The phone symbols of MOCHA, ARPAbet and SAMPA, by broad class."""

_SILENCE = "sil breath pau sp spn h# epi brth ssil _ <p:>"

# MOCHA and ARPAbet, without case or stress. Affricates count as stops.
ENGLISH = {
    "vowel": "@ @@ a aa ae ah ai ao aw ax axr ay e eh ei eir er ey i i@ ih ii ix iy o oi oo ou ow"
    " oy u uh uu uw ux",
    "stop": "p t k b d g ch jh dx q pcl tcl kcl bcl dcl gcl",
    "fricative": "f v th dh s z sh zh h hh hv",
    "nasal": "m n ng em en eng nx",
    "approximant": "l el r w y",
    "silence": _SILENCE,
}
# Without the mark of length. Case matters: E is not e.
SAMPA = {
    "vowel": "a e i o u y A E I O Q U V Y @ { 2 3 6 9 aI aU eI oU OI OY @U I@ e@ U@",
    "stop": "p t k b d g ? tS dZ ts pf",
    "fricative": "f v T D s z S Z C x h",
    "nasal": "m n N",
    "approximant": "l r R w j",
    "silence": _SILENCE,
}


def classes_by_symbol(alphabet: dict[str, str]) -> dict[str, str]:
    """The class of each of an alphabet's symbols."""
    return {symbol: name for name, symbols in alphabet.items() for symbol in symbols.split()}
