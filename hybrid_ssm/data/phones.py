"""What the phones of an inventory are, be it in MOCHA's symbols, ARPAbet or SAMPA."""

from collections.abc import Iterable

from hybrid_ssm.formats.labels.alphabets import ENGLISH, SAMPA, classes_by_symbol

# SAMPA's symbols with the nearest of ARPAbet's, where the two differ.
_NEAREST = (
    "i=iy I=ih e=ey E=eh {=ae a=aa A=aa Q=ao O=ao o=ow U=uh u=uw V=ah 6=ah 3=er y=ih Y=ih 2=er "
    "9=er aI=ay aU=aw eI=ey oU=ow @U=ow OI=oy OY=oy I@=ih e@=eh U@=uh ?=q tS=ch dZ=jh ts=s pf=f "
    "T=th D=dh S=sh Z=zh C=sh x=hh N=ng R=r j=y"
)


def phone_classes(phones: Iterable[str]) -> dict[str, str]:
    """Each phone's class, or "other", by the alphabet that knows most of the inventory."""
    alphabet, symbols = _read(phones)
    known = classes_by_symbol(alphabet)
    return {phone: known.get(symbol, "other") for phone, symbol in symbols.items()}


def english_symbols(phones: Iterable[str]) -> dict[str, str]:
    """Each phone of an inventory as ARPAbet or MOCHA has it, in lower case and without stress.

    SAMPA's become the nearest English phone, so that ``E`` is ``eh`` and ``e`` is ``ey``.
    """
    alphabet, symbols = _read(phones)
    nearest = dict(pair.split("=") for pair in _NEAREST.split()) if alphabet is SAMPA else {}
    return {phone: nearest.get(symbol, symbol) for phone, symbol in symbols.items()}


def _read(phones: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """The inventory's alphabet, and each phone as that lists it."""
    phones = set(phones)
    readings = [
        (ENGLISH, {phone: phone.lower().rstrip("012") for phone in phones}),
        (SAMPA, {phone: phone.removesuffix(":") for phone in phones}),
    ]
    # Distinct symbols are counted, so that a reading loses by taking two phones for one.
    return max(readings, key=lambda r: len(classes_by_symbol(r[0]).keys() & r[1].values()))
