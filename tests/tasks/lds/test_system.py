import json

import numpy as np
import pytest
import torch
from statsmodels.datasets import nile

import hybrid_ssm as hs
from hybrid_ssm.data.series.datamodule import SeriesDataModule
from hybrid_ssm.data.series.simulation import GUESS, TRUTH, LinearSimulation
from hybrid_ssm.learning.lds_start import guess
from hybrid_ssm.tasks.lds.system import LDS
from hybrid_ssm.training.system import System
from tests.inference.oracle import agree, close, random_model


@pytest.fixture
def train(command, tmp_path):
    def run(*arguments, fails=False):
        out = tmp_path / "run"
        outcome = command("train", "--config=lds", f"--out={out}", *arguments, fails=fails)
        if fails:
            return outcome.err
        return hs.load(out / "checkpoints/last.ckpt"), json.loads(
            (out / "metrics.json").read_text()
        )

    return run


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(System, "board", None)


def test_the_papers_simulation_is_learned(train):
    system, scores = train()
    y = np.stack([run["features"] for run in LinearSimulation().draw()["test"]])
    at_start = -hs.kalman_filter(hs.LinearGaussian(**GUESS), y).log_likelihood.mean() / 100
    assert 0 < scores["test/nll"] - scores["test/true_nll"] < 0.25 < at_start - scores["test/nll"]
    assert not system.model.d.any()


def test_epochs_over_small_batches_are_plain_em(train, no_figures):
    system, _ = train("--trainer.max_epochs=4", "--data.batch_size=2", "--model.patience=0")
    runs = [torch.tensor(run["features"]) for run in LinearSimulation().draw()["train"]]
    y, frozen = torch.nn.utils.rnn.pad_sequence(runs, batch_first=True), ["d", "m0", "P0"]
    fit = hs.fit_linear(hs.LinearGaussian(**GUESS), y, [40, 50, 60], iterations=4, frozen=frozen)
    agree(system.model, fit.model)


def test_observed_states_need_one_epoch(train, no_figures):
    settings = ["--data.simulation.observed=true", "--data.simulation.runs=[3000]"]
    system, _ = train(*settings, "--trainer.max_epochs=1")
    for name in "FuQHR":
        close(getattr(system.model, name), TRUTH[name], 0.04)


def test_tables_with_regimes_a_shared_observation_model_and_a_known_start(
    train, no_figures, tmp_path, command
):
    regimes = torch.arange(40).expand(10, -1) // 20
    y = hs.sample(random_model(1, 2, modes=(2,)).along(regimes), 40, 10).observations
    (tmp_path / "runs").mkdir()
    for b in range(10):
        table = np.c_[np.arange(40) / 100, y[b], regimes[b]]
        np.savetxt(tmp_path / f"runs/take_{b}.csv", table, delimiter=",", header="time,a,b,regime")
    settings = [
        "--model.states=1",
        "--model.shared=[observation]",
        "--model.start={H: [[1], [0.1]]}",
    ]
    system, _ = train(
        f"--data.root={tmp_path / 'runs'}",
        *settings,
        "--model.frozen=[H]",
        "--trainer.max_epochs=2",
    )
    assert system.description["channels"] == ["a", "b"]
    assert system.model.H.tolist() == [[1], [0.1]] and system.model.F.shape == (2, 1, 1)
    assert system.model.F[0] != system.model.F[1]

    other = tmp_path / "other.csv"
    for text, message in [
        ("a,b\n1,2\n", "other: has no regimes"),
        ("a,c\n1,2\n", "the model has a, b"),
    ]:
        other.write_text(text)
        outcome = command(
            "evaluate", tmp_path / "run/checkpoints/last.ckpt", f"--data.root={other}", fails=True
        )
        assert message in outcome.err


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"frozen": ["A"]}, "frozen: 'A' is unknown"),
        ({"start": {"H": [[1, 0]]}}, r"start.H: expected the shape \(..., 3, 3\), got \(1, 2\)"),
        ({"start": {"Q": (-np.eye(3)).tolist()}}, "start.Q: expected a covariance"),
        ({"blocks": [[1, 1]]}, r"blocks: expected .* \(3, 3\)"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(hs.InputError, match=message):
        LDS(**settings).prepare_for(SeriesDataModule())


@pytest.mark.parametrize("offset", [0, 1e8])
def test_the_niles_noises_are_found_from_a_given_structure(train, no_figures, tmp_path, offset):
    flow = nile.load().data["volume"].to_numpy() + offset
    np.savetxt(tmp_path / "nile.csv", flow, header="flow", comments="")
    system, _ = train(
        f"--data.root={tmp_path / 'nile.csv'}",
        "--model.start={F: 1, u: 0, H: [[1]], d: [0]}",
        "--model.frozen=[F, u, H, d, m0, P0]",
        "--trainer.max_epochs=100",
    )
    # Durbin and Koopman's estimates, which are for a diffuse start.
    assert system.model.R.item() == pytest.approx(15099, rel=0.02)
    assert system.model.Q.item() == pytest.approx(1469.1, rel=0.06)


def test_a_given_structure_sets_the_basis_of_the_rest_of_the_start():
    truth = hs.LinearGaussian(
        [[1, 1], [0, 1]], 0.1 * np.eye(2), [[50, 0]], 900, [700, 3], np.eye(2)
    )
    y = hs.sample(truth, 100, 5).observations
    for given in ({"H": truth.H}, {"H": truth.H, "F": truth.F}):
        start = guess(list(y), 2, given=given)
        gaps = hs.kalman_smoother(start, y).means[..., :1] - y / 50
        assert gaps.square().mean().sqrt() < 10 and start.d.abs() < 1
        fit = hs.fit_linear(start, y, frozen=[*given, "d"])
        assert fit.log_likelihoods[-1] > hs.kalman_filter(truth, y).log_likelihood.sum()
