import numpy as np
import pytest

from hybrid_ssm.errors import InputError
from hybrid_ssm.features import etsi
from hybrid_ssm.features.etsi import ETSI, STANDARD, audible
from hybrid_ssm.formats.tables.htk import read_htk, write_htk
from tests.tasks.robust_asr.digits import hiss, speak


@pytest.mark.parametrize("kilohertz", [8, 16])
def test_matches_the_vectors_of_the_standard(data, kilohertz):
    path = data / f"formats/etsi/instchk_{kilohertz}kHz.raw"
    features = ETSI(1000 * kilohertz)(np.fromfile(path, ">i2") / 32768)
    np.testing.assert_allclose(features, read_htk(path.with_suffix(".fea")).values, atol=1e-4)


@pytest.mark.parametrize("length", [200, 279, 280, 801, 5000])
def test_blocks_leave_no_seams(monkeypatch, length):
    whole = STANDARD(hiss()[:length])
    assert len(whole) == 1 + (length - 200) // 80
    monkeypatch.setattr(etsi, "_BLOCK", 5)
    np.testing.assert_allclose(STANDARD(hiss()[:length]), whole, atol=1e-9)


@pytest.mark.parametrize("front_end", [STANDARD, ETSI(11000, "power"), ETSI(16000)], ids=str)
def test_twice_the_amplitude_is_six_decibels_in_every_band(front_end):
    change = front_end(2 * hiss()) - front_end(hiss())
    np.testing.assert_allclose(front_end.decibels(change), 20 * np.log10(2))
    np.testing.assert_allclose(change[:, etsi.LOG_ENERGY], np.log(4))


def test_tells_digital_silence_from_the_faintest_sound():
    faint = np.round(12 * hiss()) / 32768  # 0.6 of the least bit
    assert audible(STANDARD(faint)).all()
    features = STANDARD(np.concatenate([np.zeros(800), speak("1"), np.zeros(800)]))
    assert np.isfinite(features).all()
    assert not audible(features)[[0, 5, -5, -1]].any()


def test_reads_its_own_features_with_or_without_deltas(tmp_path):
    features = STANDARD(speak("1"))
    write_htk(tmp_path / "plain.08", features, 0.01, "MFCC_E_0")
    write_htk(tmp_path / "more.mfc", np.tile(features, 3), 0.01, "MFCC_E_D_A_0")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(STANDARD.read(path), features, atol=1e-4)


@pytest.mark.parametrize(
    ("size", "period", "kind"), [(13, 0.01, "MFCC_0"), (14, 0.005, "MFCC_E_0"), (14, 0.01, "USER")]
)
def test_refuses_other_features(tmp_path, size, period, kind):
    write_htk(tmp_path / "a.htk", np.ones((5, size)), period, kind)
    with pytest.raises(InputError, match=rf"a\.htk: it holds {size} {kind} features"):
        STANDARD.read(tmp_path / "a.htk")


def test_refuses_less_than_a_frame():
    with pytest.raises(InputError, match="shorter than one frame"):
        STANDARD(hiss()[:199])
