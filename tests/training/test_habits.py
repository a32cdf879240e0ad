"""What users of Lightning do with any module works with a system."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader

import hybrid_ssm as hs
from hybrid_ssm.data.ema import MochaDataModule, write_corpus
from hybrid_ssm.data.hdm import HDMDataModule
from hybrid_ssm.data.series import SeriesDataModule
from hybrid_ssm.tasks.hdm import HDMGaussNewton
from hybrid_ssm.tasks.inversion import JMLS, Hybrid
from hybrid_ssm.tasks.lds import LDS
from hybrid_ssm.training import GradientSystem, System
from tests.training.test_system import Constants, Halfway

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

RELEASED = Path(__file__).parents[1] / "released"
SMALL = {"width": 8, "dilations": (1,), "chains": 4, "modes": 2, "members": 1}


@pytest.fixture(autouse=True)
def no_figures(own_folder, monkeypatch):
    monkeypatch.setattr(System, "board", None)


class Descent(GradientSystem):
    """From 0 toward its data's mean, by a tenth of the distance a step."""

    def __init__(self, learning_rate: float = 0.05, patience: int = 0):
        super().__init__(learning_rate, patience)

    def build(self, description):
        self.mean = torch.nn.Parameter(torch.zeros(()))

    def loss(self, y):
        return (y - self.mean).square().sum(), len(y)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.learning_rate)


def at(*values):
    return DataLoader(torch.tensor(values))


def trainer(epochs=None, *callbacks, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(
        accelerator="cpu", max_epochs=epochs, callbacks=list(callbacks), **quiet | settings
    )


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("epochs", [2, 9], ids=["ran out", "stopped early"])
def test_a_new_trainer_starts_a_new_run_from_the_present_weights(epochs, loaded):
    (first := trainer(epochs)).fit(system := Descent(patience=2), at(10.0), at(1.0))
    if loaded:
        system = hs.load(first.checkpoint_callback.best_model_path, Descent)
    assert system.mean.item() == pytest.approx(1)
    (second := trainer(3)).fit(system, at(-20.0), at(-20.0))
    assert second.global_step == 3 and system.training
    assert system.mean.item() == pytest.approx(-20 + 21 * 0.9**3)


def test_a_loaded_inverter_learns_on_from_another_corpus(corpus):
    system = hs.load(RELEASED / "format_2/inversion_jmls/last.ckpt")
    before = system.trained.members[0].transition.clone()
    write_corpus(Path("other"), utterances=6, phones=5, seed=3)
    (run := trainer(1)).fit(system, data := MochaDataModule("other"))
    assert data.front_end == system.front_end and system.front_end.cepstra == 6
    again = hs.load(run.checkpoint_callback.best_model_path).trained.members[0].transition
    assert run.current_epoch == 1 and not torch.equal(again, before)
    with pytest.raises(hs.InputError, match=r"data\.channels: the model needs"):
        trainer(1).fit(system, MochaDataModule(corpus, channels=["tb_x"]))


@pytest.mark.parametrize(
    "settings",
    [{"val_check_interval": 0.5}, {"val_check_interval": 1, "check_val_every_n_epoch": None}],
)
def test_em_validates_only_what_it_has_learned(settings):
    (often := trainer(9, **settings)).fit(ours := Halfway(patience=1), Constants())
    (usual := trainer(9)).fit(theirs := Halfway(patience=1), Constants())
    assert (ours.mean, ours.scores, often.global_step) == (4, theirs.scores, usual.global_step)


@pytest.mark.parametrize(
    "averager",
    [lambda: EMAWeightAveraging(decay=0.5), lambda: StochasticWeightAveraging(0.05, 2)],
    ids=["EMA", "SWA"],
)
def test_patience_leaves_an_average_in_place(averager):
    means = []
    for patience, callbacks in (9, [averager()]), (0, [averager()]), (0, []):
        trainer(5, *callbacks).fit(system := Descent(patience=patience), at(10.0), at(1.0))
        means.append(system.mean.item())
    assert means[0] == means[1] and 1.5 < means[0] < means[2]


def test_an_averaged_inverter_is_calibrated(corpus):
    run, data = trainer(2, EMAWeightAveraging(decay=0.9)), MochaDataModule(corpus, folds=0)
    run.fit(system := Hybrid(**SMALL), data)
    assert run.validate(system, data, verbose=False)[0]["val/coverage"] == pytest.approx(0.9, 0.02)


def test_each_epochs_file_holds_that_epoch():
    every = ModelCheckpoint("all", "{epoch}", save_top_k=-1)
    trainer(3, every).fit(system := Halfway(patience=5), Constants())
    assert [hs.load(path, Halfway).mean for path in sorted(Path("all").iterdir())] == [4, 6, 7]
    assert system.mean == 4


@pytest.mark.parametrize("name", ["hybrid", "jmls", "lds", "hdm"])
def test_every_stage_gives_its_results(name, corpus):
    system, data, score = {
        "hybrid": lambda: (Hybrid(**SMALL), MochaDataModule(corpus), "rmse"),
        "jmls": lambda: (JMLS(modes=2, ensemble=1), MochaDataModule(corpus), "rmse"),
        "lds": lambda: (LDS(), SeriesDataModule(), "nll"),
        "hdm": lambda: (HDMGaussNewton(hidden=2), HDMDataModule(tokens=4), "observation_mse"),
    }[name]()
    (run := trainer(2, overfit_batches=1)).fit(system, data)
    assert run.global_step == 2
    for stage, action in (("val", trainer().validate), ("test", trainer().test)):
        (scores,) = action(system, data, verbose=False)
        assert scores[f"{stage}/{score}"] == pytest.approx(system.scores[f"{stage}/{score}"])
    trainer(1).fit(system, data)  # in spite of what inference mode has left behind
    first, utterance = trainer().predict(system, data)[0], data.splits["test"][0]
    means = first.means[0] if name == "lds" else np.asarray(first[0]["means"])
    assert len(means) >= len(utterance["features"])
    if score == "rmse":
        assert means == pytest.approx(system.invert(utterance["audio"]).means, abs=1e-3)


def test_a_system_that_cannot_predict_says_so():
    with pytest.raises(hs.InputError, match="Descent predicts nothing"):
        trainer().predict(Descent(), at(1.0))


def test_two_validation_loaders_are_scored_together():
    trainer(1).fit(system := Descent(), at(10.0), [at(2.0), at(4.0, 4.0)])
    assert system.scores["val/loss"] == pytest.approx((1 + 9 + 9) / 3)


def test_the_search_for_a_learning_rate_leaves_only_the_rate(corpus):
    run, data = trainer(2), MochaDataModule(corpus, folds=0, batch_size=2)
    rates = {"min_lr": 1e-4, "max_lr": 0.1, "num_training": 16, "early_stop_threshold": None}
    search = Tuner(run).lr_find(system := Hybrid(**SMALL), data, **rates)
    assert system.learning_rate == search.suggestion() != 0.02
    torch.manual_seed(0)
    run.fit(system, data)
    torch.manual_seed(0)
    trainer(2).fit(unsearched := Hybrid(**SMALL, learning_rate=system.learning_rate), data)
    assert system.scores == unsearched.scores
    assert hs.load(run.checkpoint_callback.best_model_path).settings == unsearched.settings


@pytest.mark.parametrize(
    "callback", ["Timer", "{class_path: StochasticWeightAveraging, init_args: {swa_lrs: 0.1}}"]
)
def test_a_run_with_one_of_lightnings_callbacks_resumes(callback, command):
    added = f"--trainer.callbacks+={callback}"
    command("train", "--config=lds", added, "--trainer.max_epochs=1", "--out=run")
    assert "epoch 2" in command("train", "--resume=run", "--trainer.max_epochs=2").out


def test_lightnings_own_loading_opens_an_older_checkpoint():
    path = RELEASED / "format_1/inversion_hybrid/last.ckpt"
    ours, theirs = hs.load(path), Hybrid.load_from_checkpoint(path)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_a_checkpoint_names_neither_its_corpus_nor_a_recording(corpus, command, own_folder):
    root = shutil.copytree(corpus, own_folder / "patients")
    chosen = "--data.test=[toy_001,toy_002]", "--data.exclude=toy_003"
    command("train", "--config=inversion_glds", "--data.root", root, *chosen, "--out=run")
    command("train", "--init=run/checkpoints/last.ckpt", "--data.root", root, "--out=next")
    (run := trainer(1)).fit(JMLS(modes=1, ensemble=1), MochaDataModule(root, test="toy_001"))
    for path in (*Path().glob("*/checkpoints/last.ckpt"), run.checkpoint_callback.best_model_path):
        assert b"patients" not in Path(path).read_bytes() and b"toy_" not in Path(path).read_bytes()

    # The hashes find the test again, and the run's folder has the rest.
    shutil.copy("run/checkpoints/last.ckpt", "sent.ckpt")
    assert "--data.root" in command("evaluate", "sent.ckpt", fails=True).err
    command("evaluate", "sent.ckpt", "--data.root", root, "--out=scores.json")
    scores, logged = (json.loads(Path(p).read_text()) for p in ("scores.json", "run/metrics.json"))
    assert scores["test/rmse"] == logged["test/rmse"]
    (root / "toy_002.wav").unlink()
    assert "missing: toy_002" in command("evaluate", "run/checkpoints/last.ckpt").out
    assert "1 of the 2 test" in command("evaluate", "sent.ckpt", "--data.root", root).out


def test_generated_data_never_stand_in_for_a_checkpoints_corpus(command):
    y = torch.randn(5, 9, 3).cumsum(1).numpy()
    np.savez("runs.npz", y=y)
    trainer(1, ModelCheckpoint(".", "sent")).fit(LDS(), SeriesDataModule("runs.npz"))
    for line in ["evaluate"], ["train", "--resume"]:
        assert "--data.root" in command(*line, "sent.ckpt", fails=True).err


def test_a_plain_trainers_folder_finds_the_corpus_again(corpus, command):
    (run := trainer(1, logger=True)).fit(JMLS(modes=1, ensemble=1), MochaDataModule(corpus))
    out = command("evaluate", run.checkpoint_callback.best_model_path).out
    assert "2 utterances of the corpus it was trained on" in out
