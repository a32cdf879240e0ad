import pytest

from hybrid_ssm.data.phones import english_symbols, phone_classes

MOCHA = (
    "@ @@ a aa ai b breath ch d dh e ei eir f g h i i@ ii iy jh k l m n ng o oi oo ou ow p r s sh "
    "sil t th u uh uu v w y z zh"
)


@pytest.mark.parametrize(
    ("inventory", "expected"),
    [
        (MOCHA, {"y": "approximant", "ch": "stop", "breath": "silence", "i@": "vowel"}),
        ("AH0 IY1 D T N NG HH SIL", {"D": "stop", "AH0": "vowel", "SIL": "silence"}),
        ("E: aI D T N dZ j y sil", {"D": "fricative", "y": "vowel", "E:": "vowel"}),
    ],
)
def test_the_alphabet_is_recognised_from_the_inventory(inventory, expected):
    classes = phone_classes(inventory.split())
    assert expected.items() <= classes.items()
    assert "other" not in classes.values()


def test_an_unknown_symbol_has_a_class_of_its_own():
    assert phone_classes(["m", "click"]) == {"m": "nasal", "click": "other"}


def test_sampa_keeps_the_case_that_arpabet_ignores():
    sampa = english_symbols(["E", "e", "S", "s", "D", "d"])
    assert sampa == {"E": "eh", "e": "ey", "S": "sh", "s": "s", "D": "dh", "d": "d"}
    assert phone_classes(sampa)["D"] == "fricative"
    assert english_symbols(["EH1", "S", "D", "N"]) == {"EH1": "eh", "S": "s", "D": "d", "N": "n"}
