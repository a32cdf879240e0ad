import math

import pytest
import soundfile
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
