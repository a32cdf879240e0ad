import numpy as np
import pytest
import soundfile

from hybrid_ssm.data.audio.datamodule import AudioDataModule
from hybrid_ssm.errors import InputError


def test_nested_files_of_any_rate_come_at_one_rate(tmp_path):
    (tmp_path / "more").mkdir()
    for name, rate in {"a1.wav": 8000, "more/a2.flac": 44100, "more/a3.wav": 16000}.items():
        soundfile.write(tmp_path / name, np.full((rate // 10, 2), 0.25), rate)
    splits = AudioDataModule(tmp_path, test="a2", val=[]).splits
    assert [item["name"] for item in splits["train"]] == ["a1", "more/a3"]
    samples = splits["test"][0]["features"]
    assert samples.shape == (800,)
    assert samples[400] == pytest.approx(0.25, abs=1e-3)


def test_every_bad_file_is_named_at_once(tmp_path):
    soundfile.write(tmp_path / "good.wav", np.zeros(80), 8000)
    for name in ("bad.wav", "worse.wav"):
        (tmp_path / name).write_text("not audio")
    with pytest.raises(InputError, match=r"bad\.wav: .*\n.*worse\.wav: "):
        AudioDataModule(tmp_path).setup("fit")
