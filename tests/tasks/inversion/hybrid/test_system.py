import itertools
import json

import numpy as np
import pytest
import soxr
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main
from hybrid_ssm.data.batches import collate
from hybrid_ssm.data.ema.datamodule import MochaDataModule
from hybrid_ssm.features.pretrained import load_encoder
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.tasks.inversion import model as inverter
from hybrid_ssm.tasks.inversion.hybrid import stream
from hybrid_ssm.tasks.inversion.hybrid.system import Hybrid
from hybrid_ssm.training.system import System
from tests.tiny._hybrid import SMALL, write_speech_model

LAST = "checkpoints/last.ckpt"
PLAIN_SPLIT = "--data.folds=0", "--data.held_out=0.15"  # the one that `held_out` draws again


def train(config, corpus, out, *arguments):
    main(["train", f"--config={config}", f"--data.root={corpus}", f"--out={out}", *arguments])
    return hs.load(out / LAST)


@pytest.fixture(scope="module")
def run(corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("hybrid")
    quick = ["--model.width=32", "--model.members=1", "--data.batch_size=1", *PLAIN_SPLIT]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Hybrid, "figures", lambda *_: {})
        train("inversion_hybrid", corpus, out, *quick, "--trainer.max_epochs=10")
    return out


@pytest.fixture(scope="module")
def causal(corpus, tmp_path_factory):
    out = tmp_path_factory.mktemp("causal")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(System, "board", None)
        return train("inversion_hybrid_causal", corpus, out, *SMALL, "--trainer.max_epochs=1")


@pytest.fixture(scope="module")
def samples(corpus):
    return read_audio(corpus / "toy_001.wav", 16000)


def held_out(system, corpus, split):
    data = MochaDataModule(corpus, held_out=0.15, front_end=system.front_end)
    return data.splits[split]


def assert_same(tracks, whole):
    for name in ("times", "means", "stds"):
        joined = np.concatenate([getattr(track, name) for track in tracks])
        np.testing.assert_allclose(joined, getattr(whole, name), rtol=0, atol=1e-4)


def test_it_learns_far_more_than_the_mean(run):
    scores = json.loads((run / "metrics.json").read_text())
    assert scores["test/nrmse"] < 0.65 and scores["test/correlation"] > 0.8


@pytest.mark.parametrize(("split", "slack"), [("val", 0.02), ("test", 0.1)])
def test_the_intervals_of_invert_hold_as_reported(run, corpus, split, slack):
    system, inside = hs.load(run / LAST), []
    for item in held_out(system, corpus, split):
        track = system.invert(item["audio"])
        inside.append(abs(track.means - item["positions"]) < 1.6449 * track.stds)
    coverage = np.concatenate(inside).mean()
    assert coverage == pytest.approx(0.9, abs=slack)
    reported = json.loads((run / "metrics.json").read_text())[f"{split}/coverage"]
    assert coverage == pytest.approx(reported, abs=0.003)


def test_tensorboard_gets_the_coverage_and_its_diagram(run):
    tags = EventAccumulator(str(run)).Reload().Tags()
    assert {"val/reliability", "test/reliability"} <= set(tags["images"])
    assert {"train/loss", "val/coverage"} <= set(tags["scalars"])


def test_padding_changes_nothing(run, corpus):
    system = hs.load(run / LAST)
    items = held_out(system, corpus, "test")
    batch = collate(items)
    assert len(set(batch["lengths"].tolist())) > 1
    for b, item in enumerate(items):
        together = torch.stack(system.predict(batch))[:, b, : batch["lengths"][b]]
        alone = torch.cat(system.predict(collate([item])))
        torch.testing.assert_close(together, alone, rtol=0, atol=1e-4)


def test_long_audio_is_joined_without_seams(run, samples, monkeypatch):
    system, audio = hs.load(run / LAST), (np.tile(samples, 12), 16000)
    whole = system.invert(audio)
    monkeypatch.setattr(inverter, "_PIECE", 150)
    assert len(whole.times) > 700
    assert (abs(system.invert(audio).means - whole.means) / whole.stds).max() < 0.05


@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 9000), max_size=12), rate=st.sampled_from([16000, 44100]))
def test_chunks_equal_the_whole_file(causal, samples, cuts, rate):
    audio, live = soxr.resample(samples, 16000, rate), causal.stream(rate)
    tracks = [live.push(audio[a:b]) for a, b in itertools.pairwise([0, *sorted(cuts), None])]
    assert_same([*tracks, live.finish()], causal.invert((audio, rate)))


def test_the_stream_equals_what_is_scored(causal, corpus, monkeypatch):
    monkeypatch.setattr(stream, "_BLOCK", 7)
    item = held_out(causal, corpus, "test")[0]
    track = causal.invert(item["audio"])
    scored = torch.cat(causal.predict(collate([item])))
    np.testing.assert_allclose([track.means, track.stds], scored, rtol=0, atol=1e-4)


def test_a_frame_comes_as_soon_as_the_latency_allows(causal, samples):
    assert causal.latency == pytest.approx(0.08)  # its layers can use 3 of the 4 frames allowed
    live, delays = causal.stream(16000), []
    for end in range(80, 8001, 80):
        delays += list(end / 16000 - live.push(samples[end - 80 : end]).times)
    assert delays == pytest.approx([0.08] * 21)


def test_a_stream_may_start_in_digital_silence_and_take_integers(causal, samples):
    audio = np.concatenate([np.zeros(4000), 20000 * samples / abs(samples).max()]).astype("i2")
    live = causal.stream(16000)
    tracks = [live.push(audio[:3000]), live.push(audio[3000:]), live.finish()]
    assert len(tracks[0].times) and np.isfinite(tracks[0].means).all()
    assert_same(tracks, causal.invert((audio, 16000)))


def test_a_misused_stream_says_so(run, causal):
    with pytest.raises(hs.InputError, match="inversion_hybrid_causal"):
        hs.load(run / LAST).stream(16000)
    live = causal.stream(16000)
    for chunk, cause in [(np.zeros((9, 2)), "one channel"), (np.full(9, np.nan), "NaN")]:
        with pytest.raises(hs.InputError, match=cause):
            live.push(chunk)
    assert live.finish().means.shape == (0, len(causal.channels))
    with pytest.raises(hs.InputError, match="finished"):
        live.push(np.zeros(9))


@pytest.mark.parametrize(
    ("config", "setting", "cause"),
    [
        ("inversion_hybrid", "--model.look_ahead=0.1", "needs data.front_end.causal"),
        ("inversion_hybrid_causal", "--model.look_ahead=0.01", "half a window"),
        ("inversion_hybrid", "--model.augmentation.dropout=1", "less than 1"),
    ],
)
def test_settings_that_cannot_work_are_refused(command, corpus, tmp_path, config, setting, cause):
    arguments = "--config", config, "--data.root", corpus, "--out", tmp_path / "run", setting
    assert cause in command("train", *arguments, fails=True).err
    assert not (tmp_path / "run").exists()


def test_a_look_ahead_makes_the_default_config_stream(corpus, samples, tmp_path):
    causal = "--model.look_ahead=0.1", "--data.front_end.causal=true", "--trainer.max_epochs=1"
    system = train("inversion_hybrid", corpus, tmp_path / "run", *SMALL, *causal)
    live = system.stream(16000)
    assert system.latency <= 0.1
    assert_same([live.push(samples), live.finish()], system.invert((samples, 16000)))


def test_self_supervised_features_from_a_folder(command, corpus, tmp_path, monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.setattr(System, "board", None)
    monkeypatch.chdir(tmp_path)
    write_speech_model(tmp_path / "model")
    ssl = ["--data.ssl.model=model", "--data.ssl.layers=[1,2]", "--trainer.max_epochs=1"]
    system = train("inversion_hybrid_ssl", corpus, tmp_path / "run", *SMALL, *ssl, *PLAIN_SPLIT)
    refusal = command("train", "--config=inversion_jmls", "--data.root", corpus, *ssl, fails=True)
    assert "takes no self-supervised features" in refusal.err

    monkeypatch.chdir(corpus)
    command("evaluate", tmp_path / "run" / LAST, "--out", tmp_path / "scores.json")
    scores = json.loads((tmp_path / "scores.json").read_text())
    errors = [
        system.invert(item["audio"]).means - item["positions"]
        for item in held_out(system, corpus, "test")
    ]
    rmse = np.sqrt(np.nanmean(np.vstack(errors) ** 2, 0)).mean()
    assert rmse == pytest.approx(scores["test/rmse"], rel=1e-5)

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    before = system.invert(corpus / "toy_001.wav")
    (tmp_path / "model").rename("model")
    load_encoder.cache_clear()
    assert_same([system.invert(corpus / "toy_001.wav")], before)

    write_speech_model(tmp_path / "model", seed=1)
    load_encoder.cache_clear()
    with pytest.raises(hs.InputError, match="other weights"):
        system.invert(corpus / "toy_001.wav")
    assert "other weights" in command("evaluate", tmp_path / "run" / LAST, fails=True).err
