import math

import parselmouth
import pytest
import soundfile
from parselmouth.praat import call
from praatio import textgrid

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.labels.reader import read_labels
from tests.formats import samples
from tests.formats.samples import LABELS, SEGMENTS


@pytest.fixture
def read(tmp_path):
    def run(text, name="take.lab", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_labels(tmp_path / name)

    return run


@pytest.mark.parametrize("name", LABELS)
def test_every_format_gives_the_same_segments(name, read):
    assert read(LABELS[name], name) == SEGMENTS
    assert read("\r\n" + LABELS[name].replace("\n", " \r\n\r\n"), name, "utf-16") == SEGMENTS


def test_an_mview_file_has_labels(tmp_path):
    (tmp_path / "take.mat").write_bytes(samples.mview())
    assert read_labels(tmp_path / "take.mat") == SEGMENTS


def test_samples_are_those_of_the_audio_beside_them(read, tmp_path):
    soundfile.write(tmp_path / "take.wav", samples.SOUND, 8000)
    assert read(samples.scaled(8000), "take.phn") == SEGMENTS


def test_a_transcription_needs_no_times(read):
    segments = read("sil AH0 6\nsil\n")
    assert [segment.phone for segment in segments] == ["sil", "AH0", "6", "sil"]
    assert all(math.isnan(segment.end) for segment in segments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no labels"),
        ("0 0.1 a\n0.1 b\n0.2 0.3 c", "line 2"),
        ("0 0.1 a\n0.1 0.2", "line 2: the phone is missing"),
        ("O 0.1 a\n0.1 0.2 b", "line 1"),
        ("0.1 0.2 a\n0 0.1 b", "out of order"),
        ("a 0.0 0.1\nb 0.1 0.2", "two times and a phone"),
        (samples.scaled(1000), "milliseconds"),
        (LABELS["short.TextGrid"][:-12], "truncated"),
        (samples.textgrid(False, ["words", "gloss"]), "'words', 'gloss'"),
        (LABELS["one.mlf"][:-2], "truncated"),
        (LABELS["one.mlf"] + '"*/more.lab"\na\n.', "2 utterances"),
    ],
    ids=lambda value: value[:20],
)
def test_doubt_and_damage_are_named(text, message, read):
    with pytest.raises(InputError, match=f"take.lab: .*{message}"):
        read(text)


def test_a_real_textgrid_reads_as_in_praatio(data):
    path = data / "formats/textgrid/tp005.TextGrid"
    expected = textgrid.openTextgrid(str(path), True).getTier("phone").entries
    assert read_labels(path) == [tuple(entry) for entry in expected]


def test_a_real_mlf(data):
    segments = read_labels(data / "formats/htk/aligned.mlf/arctic_a0001.rec")
    assert segments[:2] == [(0, 0.93, "sil"), (0.93, 1.04, "oo")]
    assert all(start < end for start, end, _ in segments)


@pytest.mark.parametrize(
    "text",
    [
        "This was easy for us.",
        "SHE HAD YOUR DARK SUIT",
        "3 blind mice",
        "Well,they paid 1500 dollars",
        "他 喜欢 音乐",
        "0 0.3 sil\n0.3 0.6 dark\n0.6 0.9 suit",
        "I am a cat.",
    ],
)
def test_words_are_not_taken_for_phones(text, read):
    with pytest.raises(InputError, match="words, not phones"):
        read(text)


@pytest.mark.parametrize("text", ["sil dh ax-h eng pau", "zh ong g uo r en", "tʃʰ ɔ̃ AH0_B brth"])
def test_long_phones_are_not_taken_for_words(text, read):
    assert [segment.phone for segment in read(text)] == text.split()


def test_merlin_s_full_context_gives_the_centre_phone(read):
    text = "0 2050000 x~x-sil+p=r:x_x/A/0_0_0\n2050000 3050000 x~sil-p+r=I:1_4/A/0_0_0"
    assert [segment.phone for segment in read(text)] == ["sil", "p"]


def test_sampa_keeps_its_letter_case(read):
    assert [segment.phone for segment in read("0 .1 E\n.1 .2 e\n.2 .3 tS")] == ["E", "e", "tS"]


def test_a_model_goes_on_reading_the_labels_that_it_learned(tmp_path):
    (path := tmp_path / "a.lab").write_text("closure burst a-b+c")
    labels = ["closure", "burst", "a-b+c"]
    assert [segment.phone for segment in read_labels(path, inventory=labels)] == labels


def test_a_tier_is_chosen_by_its_name_or_its_talker(tmp_path):
    path = tmp_path / "a.TextGrid"
    path.write_text(samples.textgrid(False, ["ann - phones", "bob - phones"]), "utf-8")
    with pytest.raises(InputError, match=r"data\.label_tier from 'ann - phones', 'bob - phones'"):
        read_labels(path)
    assert read_labels(path, "bob") == read_labels(path, "B* - phones") == SEGMENTS
    assert read_labels(path, "ann - phones") == [(0, 0.2, "shah")]
    path.write_text(samples.textgrid(False, ["words"]))
    with pytest.raises(InputError, match="no tier is named for phones"):
        read_labels(path)


@pytest.mark.parametrize("form", ["binary", "chronological text", "short text"])
def test_every_form_that_praat_writes(form, tmp_path):
    (path := tmp_path / "a.TextGrid").write_text(LABELS["long.TextGrid"], "utf-8")
    call(parselmouth.read(str(path)), f"Save as {form} file", str(path))
    assert read_labels(path) == SEGMENTS
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        read_labels(path)
