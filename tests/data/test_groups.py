import pytest

from hybrid_ssm.data.dividing import divide
from hybrid_ssm.data.groups import groups_of

WORDS = ["hid", "had", "hood", "heed", "hod", "head", "hayed", "hoed", "heard", "hud"]


@pytest.mark.parametrize(
    "form",
    [
        "s{text:02}_take{take}",
        "S{text}-Take-{take}",
        "s{text:02}take{take:02}",
        "take{take}_s{text:02}",
        "s{text:02}_rep{take}_16k",
        "s{text:02}_{take}",
        "s{text:02}_trial{take}",
        "s{text:02}{letter}",
        "s{text:02} ({take})",
        "p22{take}_{text:03}_mic1",
        "F01_B01_S{text:02}_R{take:02}_N",
        "day{take}/ann_{text:03}",
        "speaker{take}_{text}",
        "speaker{take}_t{text}",
        "{word}_take{take}",
        "{letter}/{word}",
    ],
)
def test_the_takes_of_a_text_stay_together(form):
    made = {
        form.format(text=text, take=take, letter="_abc"[take], word=word): text
        for text, word in enumerate(WORDS)
        for take in (1, 2, 3)
    }
    splits = divide(list(made), None, None, 0.2, group="text")
    texts = [{list(made.values())[index] for index in each} for each in splits.values()]
    assert [len(each) for each in splits.values()] == [18, 6, 6]
    assert [len(each) for each in texts] == [6, 2, 2]


def test_takes_are_all_there_is_to_go_by_where_nothing_else_differs():
    assert len(set(groups_of([f"run_rep{take}" for take in range(9)], "text"))) == 9


def test_plain_stems_divide_by_text_as_by_their_number():
    names = [f"{who}/{who}_{mood}{text:02}" for who in "ab" for mood in "xy" for text in range(16)]
    assert groups_of(names, "text") == groups_of(names, "number")


def test_the_released_grouping_takes_the_number_that_ends_a_stem():
    assert len(set(groups_of(["s07_take1", "s08_take1"], "number"))) == 1
    assert len(set(groups_of(["s07a", "s07b"], "number"))) == 2


@pytest.mark.parametrize(
    ("names", "group", "expected"),
    [
        (["ann/s_1", "ann/s_2", "bo/s_1"], "speaker", ["ann", "ann", "bo"]),
        (["wav/ann_1", "wav/ann_2", "wav/bo-1"], "speaker", ["ann", "ann", "bo"]),
        (["a_day1_7", "b_day1_8", "a_day2_7"], r"day(\d)", ["1", "1", "2"]),
    ],
)
def test_a_group_may_be_a_speaker_or_a_day(names, group, expected):
    assert groups_of(names, group) == expected
