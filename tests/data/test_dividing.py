import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.data.dividing import deal_folds, divide, exactly
from hybrid_ssm.errors import InputError

NAMES = [f"{speaker}/{speaker}_{text:02}" for speaker in ("ann", "bo", "cy") for text in range(10)]


def test_default_splits_hold_out_whole_texts():
    splits = divide(NAMES, None, None, 0.2)
    texts = [{NAMES[index][-2:] for index in indices} for indices in splits.values()]
    assert sorted(map(len, texts)) == [2, 2, 6]
    assert len(set.union(*texts)) == 10


def test_patterns_match_the_stem_or_with_a_slash_the_path():
    splits = divide(NAMES, "*_0[12]", ["bo/*"], 0.1)
    assert splits["test"] == [1, 2, 11, 12, 21, 22]
    assert splits["val"] == [10, *range(13, 20)]


@pytest.mark.parametrize(("test", "cause"), [("zed*", "matches no"), ("*", "no utterance")])
def test_a_useless_pattern_is_refused(test, cause):
    with pytest.raises(InputError, match=cause):
        divide(NAMES, test, [], 0.1)


@given(st.lists(st.sampled_from(["a", "d/a", "*", "?", "[a]", "d/*"]), min_size=2, unique=True))
def test_exact_patterns_select_their_names_alone(names):
    assert divide(names, exactly(names[:1]), [], 0)["test"] == [0]


@pytest.mark.parametrize(
    ("group", "key"),
    [("text", lambda name: name[-2:]), ("utterance", str), ("/(.)", lambda name: name[0])],
)
def test_folds_share_out_every_name_and_split_no_group(group, key):
    folds = deal_folds(NAMES, 3, group)
    assert sorted(name for fold in folds for name in fold) == NAMES
    sizes = [len({key(name) for name in fold}) for fold in folds]
    assert sum(sizes) == len({key(name) for name in NAMES})
    assert max(sizes) - min(sizes) <= 1


@pytest.mark.parametrize(
    ("folds", "group", "cause"),
    [
        (1, "text", "2 or more"),
        (4, "^[a-z]+", "the 3 group"),
        (2, "(", "not a regular expression"),
        (2, "ann", "not found in 'bo/bo_00'"),
    ],
)
def test_impossible_folds_are_refused(folds, group, cause):
    with pytest.raises(InputError, match=cause):
        deal_folds(NAMES, folds, group)
