import io
import struct

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from hybrid_ssm.errors import InputError
from hybrid_ssm.files import FileWarning, held_warnings, warn_once_per_fault
from hybrid_ssm.formats.audio import containers
from hybrid_ssm.formats.audio.reader import read_audio

RATE = 16000
SAMPLES = np.round(8000 * np.sin(np.arange(2 * RATE) / 7)) / 32768


def encoded(container="WAV", samples=SAMPLES, **options):
    soundfile.write(file := io.BytesIO(), samples, RATE, format=container, **options)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def run(content, name="a.wav"):
        (tmp_path / name).write_bytes(content)
        return read_audio(tmp_path / name, RATE)

    return run


@pytest.mark.parametrize("container", ["WAV", "NIST", "AIFF", "RF64", "W64", "AU"])
def test_a_file_may_end_a_little_early(container, read):
    with pytest.warns(FileWarning, match="before its header says"):
        assert_array_equal(read(encoded(container)[: -2 * 1264]), SAMPLES[:-1264])  # 79 ms
    with pytest.raises(InputError, match="truncated"):
        read(encoded(container)[: -2 * 3200])


@pytest.mark.parametrize(("whole", "data"), [(0, 0), (8, 0), (36, 0), (2084, 2048)])
def test_a_file_that_was_never_closed_is_read_to_its_end(whole, data, read):
    content = bytearray(encoded())
    content[4:8], content[40:44] = struct.pack("<I", whole), struct.pack("<I", data)
    with pytest.warns(FileWarning, match="never closed"):
        assert_array_equal(read(content), SAMPLES)


@pytest.mark.parametrize("tail", [b"LIST\0\x10\0\0" + b"x" * 4096, b"ID3" + b"x" * 4096])
def test_what_follows_the_samples_is_no_audio(tail, read):
    assert_array_equal(read(encoded() + tail), SAMPLES)


def test_many_chunks_do_not_hide_a_cut(read):
    content = encoded()[:36] + b"JUNK\3\0\0\0abc\0" * 200 + encoded()[36:]
    content = content[:4] + struct.pack("<I", len(content) - 8) + content[8:]
    assert_array_equal(read(content), SAMPLES)
    with pytest.raises(InputError, match="holds 50%"):
        read(content[: -2 * RATE])


def test_a_flac_need_not_know_its_length(read):
    content = bytearray(encoded("FLAC"))
    content[22:26] = bytes(4)
    assert_array_equal(read(content), SAMPLES)


def test_an_mp3_is_read_whole_and_in_one_piece(read, monkeypatch):
    # Noise at the start takes many bits, so that the first frames suggest a short file.
    samples = SAMPLES + 0.2 * np.random.default_rng(0).normal(size=len(SAMPLES)) * (
        np.arange(len(SAMPLES)) < 4000
    )
    content = encoded("MP3", samples)
    expected = soundfile.read(io.BytesIO(content))[0]
    monkeypatch.setattr(containers, "_BLOCK", 5000)
    assert_allclose(read(content), expected, atol=1e-6)
    headless = content[content.index(content[:2], 50) :]
    for tag in (b"", b"ID3\3\0\0\0\0\1\0" + bytes(128)):
        delayed = read(tag + headless)[1105:]  # only the lost header told of the coder's delay
        assert_allclose(delayed[: len(expected)], expected, atol=1e-6)


def test_a_cut_ogg_stream_is_told_of(read, recwarn):
    content = encoded("OGG", np.tile(SAMPLES, 2), subtype="OPUS")
    assert len(read(content)) == 4 * RATE and not recwarn
    with pytest.warns(FileWarning, match="Ogg stream is cut"):
        assert RATE < len(read(content[:-100])) < 4 * RATE


def test_a_format_that_is_not_read_is_named(read):
    with pytest.raises(InputError, match=r"MPEG-4.*ffmpeg"):
        read(b"\0\0\0\x20ftypM4A " + bytes(100))


def test_a_fault_of_many_files_takes_one_line(read):
    with held_warnings() as held:
        for name in ("a.wav", "b.wav", "c.wav"):
            read(encoded()[:-100], name)
    with pytest.warns(FileWarning) as caught:
        warn_once_per_fault(held)
    assert len(caught) == 1 and "a.wav and 2 more: " in str(caught[0].message)
