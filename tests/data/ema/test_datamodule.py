import shutil

import numpy as np
import pytest
import torch

from hybrid_ssm.data.ema.datamodule import MochaDataModule
from hybrid_ssm.data.ema.trajectories import resample
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.formats.articulography.reader import (
    MOCHA_UNIT,
    Articulation,
    Articulograph,
    read_articulation,
)
from hybrid_ssm.formats.tables.est import write_est
from hybrid_ssm.tasks.inversion.jmls.system import JMLS


@pytest.fixture
def root(corpus, tmp_path):
    return shutil.copytree(corpus, tmp_path / "corpus")


def alter(root, numbers, change):
    for number in numbers:
        path = root / f"toy_{number:03}.ema"
        track = read_articulation(path)
        write_est(path, track.times, track.channels, change(track.positions) / MOCHA_UNIT)


def positions(data):
    return {item["name"]: item["positions"] for items in data.splits.values() for item in items}


def test_an_utterance_has_a_position_for_each_frame(corpus):
    data = MochaDataModule(corpus, test="*2")
    assert [item["name"] for item in data.splits["test"]] == ["toy_002", "toy_012"]
    assert sorted(positions(data)) == [f"toy_{n:03}" for n in range(1, 21)]
    item, track = data.splits["test"][0], read_articulation(corpus / "toy_002.ema")
    times = MFCC().times(len(item["features"]))
    raw = np.interp(times, track.times, track.positions[:, 0])
    np.testing.assert_allclose(item["positions"][:, 0], raw, atol=0.5)
    assert item["labels"].endswith("toy_002.lab") and "sil" in data.describe()["phones"]


def test_channels_are_chosen_by_name_in_any_case(corpus):
    whole = MochaDataModule(corpus)
    two = MochaDataModule(corpus, channels=[whole.channels[2].upper(), whole.channels[0]])
    np.testing.assert_allclose(positions(two)["toy_001"], positions(whole)["toy_001"][:, [2, 0]])


def test_a_dropout_is_lost_in_its_own_channel_only():
    times = np.arange(500) / 250
    values = np.column_stack([np.sin(6 * times)] * 3)
    values[100:105, 0] = values[200:300, 1] = values[:, 2] = np.nan
    frames = np.arange(0.01, 2.2, 0.02)
    result = resample(Articulation(times, ["a", "b", "c"], values), ["a", "b", "c"], frames, 20)
    ended, gap = frames > 2, (frames > 0.796) & (frames < 1.2)
    np.testing.assert_array_equal(np.isnan(result).T, [ended, ended | gap, frames > 0])
    np.testing.assert_allclose(result[~ended, 0], np.sin(6 * frames[~ended]), atol=0.01)


def test_fast_noise_is_filtered_out_without_delay():
    times = np.arange(1000) / 500
    values = (np.sin(20 * times) + np.sin(2 * np.pi * 95 * times))[:, None]
    frames = np.arange(0.2, 1.8, 0.02)
    result = resample(Articulation(times, ["a"], values), ["a"], frames, 20)
    np.testing.assert_allclose(result[:, 0], np.sin(20 * frames), atol=0.01)


def test_shifted_coils_are_named_and_moved_back(corpus, root, capsys):
    alter(root, range(5, 11), lambda p: p + 12 * (np.arange(p.shape[1]) == 1))
    clean = positions(MochaDataModule(corpus, test="*07", val="*2"))
    assert not capsys.readouterr().err
    moved = positions(MochaDataModule(root, test="*07", val="*2"))
    assert "mm: toy_005 toy_006 toy_007 toy_008 toy_009 toy_010\n" in capsys.readouterr().err
    assert max(np.nanmax(abs(moved[name] - clean[name])) for name in clean) < 2
    left = positions(MochaDataModule(root, test="*07", val="*2", shift_limit=0))
    assert np.nanmean((left["toy_007"] - clean["toy_007"])[:, 1]) == pytest.approx(12, abs=0.01)


def test_slow_drift_is_removed(corpus, root):
    for number in range(1, 21):
        alter(root, [number], lambda p, number=number: p + 0.4 * (number - 10))
    clean, drifting = (positions(MochaDataModule(f, drift_span=6)) for f in (corpus, root))
    errors = [np.nanmean(drifting[name] - clean[name]) for name in clean]
    assert np.std(errors) < 0.5  # 2.3 mm before


def test_held_out_articulography_has_no_say(corpus, root, capsys):
    alter(root, [3, 13], lambda p: p + 20)
    results = []
    for folder in (corpus, root):
        data, system = MochaDataModule(folder, test="*3", drift_span=5), JMLS(modes=1)
        system.prepare_for(data)
        system.initialise(data.sample(10**6))
        results.append((system.state_dict(), positions(data)["toy_013"]))
    torch.testing.assert_close(results[0][0], results[1][0], rtol=0, atol=0)
    np.testing.assert_allclose(results[1][1], results[0][1] + 20, atol=1e-3)
    assert "left as they are" in capsys.readouterr().err


def test_all_bad_files_are_reported_at_once(root):
    (root / "toy_001.ema").write_bytes(b"\0\1\2")
    (root / "toy_002.wav").write_bytes(b"")
    alter(root, [3], lambda p: p / 100)
    track = read_articulation(root / "toy_004.ema")
    write_est(root / "toy_004.ema", 2 * track.times, track.channels, track.positions / MOCHA_UNIT)
    with pytest.raises(InputError) as error:
        MochaDataModule(root).setup("fit")
    lines = sorted(str(error.value).splitlines())
    causes = ["", "not readable", "data.ema.unit", "it lasts"]
    for number, (line, cause) in enumerate(zip(lines, causes, strict=True), 1):
        assert line.startswith(str(root / f"toy_{number:03}")) and cause in line


def test_the_cache_follows_the_files_and_the_unit(corpus, root):
    before = positions(MochaDataModule(root))["toy_001"]
    alter(root, range(1, 21), lambda p: p / 100)
    after = positions(MochaDataModule(root, ema=Articulograph(unit="mm")))["toy_001"]
    np.testing.assert_allclose(after, before, atol=1e-3)
    with pytest.raises(InputError, match="check the unit"):
        MochaDataModule(root).setup("fit")


def test_real_shifts_are_found_in_one_speaker_and_not_in_the_other(data, capsys):
    MochaDataModule(data / "ema/dpm", test="*1[3-6]").setup("fit")
    assert not capsys.readouterr().err
    MochaDataModule(data / "ema/jjw", test="*1[3-6]").setup("fit")
    told = capsys.readouterr().err
    assert "jjw_ms16" in told and "jjw_ij10" in told and "jjw_ne" not in told
