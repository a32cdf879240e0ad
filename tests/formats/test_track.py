import numpy as np
import parselmouth
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.reader import read_articulation
from hybrid_ssm.formats.track import Track
from tests.formats.samples import POSITIONS, SOUND

TIMES = 0.018 * np.arange(1, 41)
CHANNELS = ["tt_y", "ll_x", "tt_x", "ll_z"]
TRACK = Track(TIMES, CHANNELS, POSITIONS[:, :4], POSITIONS[:, 2:] / 10)


def test_praat_reads_a_named_sound_for_each_channel(tmp_path):
    TRACK.save(tmp_path / "a.Collection")
    sounds = parselmouth.praat.call("Read from file", str(tmp_path / "a.Collection"))
    assert [sound.name for sound in sounds] == [*CHANNELS, *(f"{name}_std" for name in CHANNELS)]
    values = np.vstack([sound.values for sound in sounds]).T
    assert_allclose(values, np.hstack([TRACK.means, TRACK.stds]), atol=1e-5)
    assert_allclose(sounds[0].xs(), TIMES)


def test_an_mview_file_has_the_audio_and_then_the_coils_from_time_zero(tmp_path):
    TRACK.save(path := tmp_path / "take_1.mat", (SOUND, 16000))
    entries = {entry["NAME"]: entry for entry in loadmat(path, simplify_cells=True)["take_1"]}
    assert list(entries)[:5] == ["AUDIO", "TT", "LL_X", "LL_Z", "TT_STD"]
    assert_allclose(entries["AUDIO"]["SIGNAL"], SOUND)
    assert entries["TT"]["SRATE"] == pytest.approx(1 / 0.018)
    assert_allclose(entries["TT"]["SIGNAL"][1:], TRACK.means[:, [2, 0]])
    assert_allclose(entries["TT_STD"]["SIGNAL"][1:], TRACK.stds[:, [2, 0]])
    assert read_articulation(path).channels == ["tt_x", "tt_y", "ll_x", "ll_z"]


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.Collection or \.mat"):
        TRACK.save(tmp_path / "a.xlsx")
