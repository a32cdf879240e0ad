import json
import math

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hybrid_ssm as hs
from hybrid_ssm import native
from hybrid_ssm.data.hdm.tokens import generate_tokens
from hybrid_ssm.formats.labels.reader import read_labels
from hybrid_ssm.tasks.hdm.learners import ekf as hdm_ekf
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.run import Run

LAST = "checkpoints/last.ckpt"


def fit(learner, epochs, *settings):
    run = Run("train", read_config(f"hdm_{learner}"), ["--data.held_out=0", *map(str, settings)])
    trainer = run.make_trainer([], logger=False, enable_checkpointing=False, max_epochs=epochs)
    trainer.fit(run.model, run.datamodule)
    return run.model


@pytest.fixture(scope="module")
def tokens(tmp_path_factory):
    """A file with a quarter of the paper's tokens, and a quarter of its phones."""
    path = tmp_path_factory.mktemp("tokens") / "tokens.npz"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "hybrid_ssm.data.hdm.tokens.PHONES", ["iy", "ae", "aa", "uw", "er", "l", "k", "s"]
        )
        np.savez(path, **generate_tokens(16, seed=1))
    return f"--data.root={path}"


def worst(system):
    return max(system.scores[f"train/{part}_deviation"] for part in ("phi", "target"))


@pytest.mark.parametrize(
    ("learner", "epochs", "settings"),
    [
        ("gauss_newton", 20, []),
        ("em", 20, []),
        ("em", 20, ["--model.anneal=null"]),
        ("ekfz", 5, []),
        ("ekfp", 5, []),
        ("ekfp", 6, ["--model.form=static", "--model.decoupled=true"]),
    ],
)
def test_with_the_network_known_each_learner_finds_the_dynamics(tokens, learner, epochs, settings):
    system = fit(learner, epochs, tokens, "--model.known=[weights]", *settings)
    true = system.description["true"]
    assert np.abs(0.75 / np.array(true["phi"]) - 1).mean() > 0.1  # the start is far off
    assert worst(system) < 1
    np.testing.assert_allclose(system.dynamics.targets, true["targets"], rtol=0.1)
    assert system.observation.w2[0].tolist() == true["w2"]


def test_with_nothing_known_gauss_newton_finds_the_dynamics(tokens):
    assert worst(fit("gauss_newton", 1, tokens)) > 10
    assert worst(fit("gauss_newton", 70, tokens)) < 1


def test_with_the_targets_known_ekfz_finds_the_time_constants(tokens):
    system = fit("ekfz", 6, tokens, "--model.known=[targets]")
    assert system.scores["train/phi_deviation"] < 0.75
    assert system.dynamics.targets.tolist() == system.description["true"]["targets"]


def test_transcriptions_without_boundaries_are_enough(tokens):
    system = fit("ekfz", 12, tokens, "--model.known=[weights]", "--data.boundaries=false")
    assert worst(system) < 2


@pytest.mark.parametrize("learner", ["gauss_newton", "em", "ekfz"])
def test_neither_the_batches_nor_the_back_end_change_the_result(learner, monkeypatch):
    settings = ["--data.tokens=2", "--model.hidden=0"]
    expected = fit(learner, 2, *settings).state_dict()
    monkeypatch.setattr(native, "chosen", lambda *_, **__: False)
    found = fit(learner, 2, *settings, "--data.batch_size=1").state_dict()
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


def test_divergence_stops_with_a_message_and_keeps_the_last_good_model(
    command, tmp_path, monkeypatch
):
    monkeypatch.setattr(hdm_ekf, "forget", lambda mean, covariance, *_: (mean, -1e9 * covariance))
    settings = ["--config=hdm_ekfp", "--data.tokens=2", "--data.val=[]", "--out", tmp_path]
    assert "error: training diverged in epoch 2" in command("train", *settings, fails=True).err
    assert (hs.load(tmp_path / LAST).covariance[0].diag() > 0).all()


def test_the_default_run_logs_deviations_and_trajectories(command, tmp_path, tokens):
    command("train", tokens, "--trainer.max_epochs=2", "--out", tmp_path)
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()
    scores = {"train/phi_deviation", "train/target_deviation", "train/observation_mse"}
    assert (
        scores <= set(tags["scalars"]) & json.loads((tmp_path / "metrics.json").read_text()).keys()
    )
    assert tags["images"] == ["train/trajectories"]
    with pytest.raises(hs.InputError, match="learned from tokens"):
        hs.load(tmp_path / LAST).invert("speech.wav")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["--model.known=[phi,targets,weights]"], "at most two"),
        (["--model.known=[weights]", "--model.hidden=4"], "the true network's 8"),
        (["--config=hdm_ekfz", "--model.decoupled=true"], "carried or static if decoupled"),
        (["--model.variances.phi=0"], "a variance above 0"),
    ],
)
def test_impossible_settings_are_refused(command, tmp_path, settings, message):
    assert message in command("train", *settings, "--out", tmp_path, fails=True).err


@pytest.fixture(scope="module")
def speaker(corpus):
    """A model of the generated speech, which has not heard toy_020."""
    return fit("gauss_newton", 12, f"--data.root={corpus}", "--data.test=*20").eval()


def test_a_new_utterance_is_aligned_and_its_transcription_ranks_first(speaker, corpus):
    audio, truth = corpus / "toy_020.wav", read_labels(corpus / "toy_020.lab")
    said = [segment.phone for segment in truth]
    changes = [i for i in range(len(said) - 1) if said[i] != said[i + 1]]
    found = speaker.align(audio, said)
    assert [segment.phone for segment in found] == said
    assert np.mean([abs(found[i].end - truth[i].end) for i in changes]) < 0.02

    wrong = [*said[:4], "u" if said[4] != "u" else "a", *said[5:]]
    ranking = speaker.rank(audio, [wrong, said * 100, " ".join(said)])
    assert [index for index, _ in ranking] == [2, 0, 1] and ranking[2][1] == -math.inf


def test_the_trajectory_is_much_the_same_with_times_without_and_without_labels(
    speaker, corpus, tmp_path
):
    audio, labels, plain = corpus / "toy_020.wav", corpus / "toy_020.lab", tmp_path / "plain.lab"
    plain.write_text(" ".join(segment.phone for segment in read_labels(labels)))
    timed, filtered = speaker.invert(audio, labels), speaker.invert(audio, labels, "filter")
    assert timed.unit == "Hz" and timed.stds.mean() < filtered.stds.mean()
    for other in (speaker.invert(audio, plain), speaker.invert(audio)):
        assert np.abs(other.means - timed.means).mean() < 0.2 * timed.means.std(0).mean()


@pytest.mark.parametrize(
    ("text", "message"), [("0 0.5 zh", "unknown phone 'zh'"), ("0 9.5 a", "the labels run to 9.50")]
)
def test_bad_labels_are_named(speaker, corpus, tmp_path, text, message):
    (tmp_path / "bad.lab").write_text(text)
    with pytest.raises(hs.InputError, match=f"bad.lab: {message}"):
        speaker.invert(corpus / "toy_020.wav", tmp_path / "bad.lab")
