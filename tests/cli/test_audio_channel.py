"""What every command does with the same awkward audio."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from tests.formats.audio.test_channels import timecode

STORED = Path(__file__).parents[1] / "released/format_1"
# Each command's checkpoint, and the file that it writes.
COMMANDS = {
    "invert": ("inversion_jmls", "take.csv"),
    "formants": (None, "take.csv"),
    "enhance": ("enhancement", "take.htk"),
    "recognize": ("digit_recognizer", None),
    "codec": ("codec_dpcm", None),
}


@pytest.fixture
def talkers(corpus):
    said = [soundfile.read(path)[0] for path in sorted(corpus.glob("*.wav"))[:8]]
    return [np.concatenate(said[first::2])[:48000] for first in (0, 1)]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_takes_the_channel(name, talkers, command, tmp_path):
    (run, output), audio = COMMANDS[name], tmp_path / "take.wav"
    words = [name, *([STORED / run / "last.ckpt"] if run else []), audio]
    words += ["--out", tmp_path, "--overwrite"] if output else []

    def result(samples, *flags):
        soundfile.write(audio, samples, 16000)
        printed = command(*words, *flags).out
        return (tmp_path / output).read_bytes() if output else printed

    assert result(talkers[1]) == result(np.column_stack(talkers), "--audio-channel=2")
    assert "--audio-channel" in command(*words, fails=True).err


def test_a_warning_names_its_file(talkers, command, tmp_path):
    soundfile.write(tmp_path / "lab.wav", np.column_stack([timecode(48000), talkers[0]]), 16000)
    soundfile.write(tmp_path / "phone.wav", soxr.resample(talkers[0], 16000, 8000), 8000)
    audio = sorted(tmp_path.glob("*.wav"))
    with pytest.warns(UserWarning) as caught:
        command("invert", STORED / "inversion_jmls/last.ckpt", *audio, "--out", tmp_path)
    told = [str(warning.message) for warning in caught]
    assert any("lab.wav: audio channel 1 holds a timecode" in line for line in told)
    assert any("phone.wav: the band from 3.9 to 8.0" in line for line in told)
