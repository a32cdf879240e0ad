import numpy as np
import pytest
import soundfile

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.audio.raw import parse_raw, read_any_audio
from tests.tasks.robust_asr.digits import speak, write_raw


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("gain", [0.05, 1, 100])
def test_detects_the_byte_order_from_faint_to_clipped(tmp_path, order, gain):
    samples = (gain * speak("12")).clip(-1, 1)
    found = read_any_audio(write_raw(tmp_path / "a.08", samples, order), 8000)
    np.testing.assert_allclose(found, samples, atol=1e-4)


def test_a_given_byte_order_is_obeyed():
    content = np.arange(100, dtype=">i2").tobytes()
    assert parse_raw(content)[1] == parse_raw(content, "big")[1] == 1
    assert parse_raw(content, "little")[1] == 256


def test_a_header_counts_for_more_than_the_suffix(tmp_path):
    soundfile.write(tmp_path / "a.08", np.full(1600, 0.25), 16000, format="WAV")
    assert len(read_any_audio(tmp_path / "a.08", 8000)) == 800


@pytest.mark.parametrize(("content", "cause"), [(b"abc", "odd number"), (b"", "no samples")])
def test_refuses(tmp_path, content, cause):
    (tmp_path / "a.08").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.08: .*{cause}"):
        read_any_audio(tmp_path / "a.08", 8000)


@pytest.mark.parametrize("name", ["subway", "57353"])
def test_real_raw_noises_are_read_in_their_own_byte_order(name, data):
    path = data / f"formats/aurora2/{name}.raw"
    assert (read_any_audio(path, 8000, "big") == np.fromfile(path, "<i2") / 32768).all()
