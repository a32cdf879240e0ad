"""A system with no settings, under a trainer with none, is its recommended config."""

import json

import lightning
import pytest

from hybrid_ssm.data.ema import MochaDataModule
from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.tasks.inversion import JMLS, Hybrid
from hybrid_ssm.training.catalogue import SHIPPED, shipped
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.run import Run
from hybrid_ssm.training.system import System

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

RECOMMENDED = {
    "celp": "codec_celp",
    "digit_recognizer": "digit_recognizer",
    "dpcm": "codec_dpcm",
    "enhancer": "enhancement",
    "hdm_ekf": "hdm_ekfz",
    "hdm_em": "hdm_em",
    "hdm_gauss_newton": "hdm_gauss_newton",
    "hybrid": "inversion_hybrid",
    "jmls": "inversion_jmls",
    "lds": "lds",
    "phone_jmls": "inversion_phones",
    "vocoder": "codec_vocoder",
}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Prepared(Exception):
    """Ends a fit once the system has met its trainer and its datamodule."""


def prepared(system, data, **settings):
    def stop(*_):
        raise Prepared

    system.prepare_for, trainer = stop, lightning.Trainer(accelerator="cpu", **QUIET, **settings)
    with pytest.raises(Prepared):
        trainer.fit(system, data)
    return trainer


@pytest.mark.parametrize("name", SHIPPED["system"])
def test_the_defaults_are_the_recommended_config(name, tmp_path):
    config = read_config(RECOMMENDED[name])
    run = Run("train", config, [f"--data.root={tmp_path}"])
    system, data = shipped("system", name)(), shipped("datamodule", config["datamodule"])(tmp_path)
    trainer = prepared(system, data)
    assert system.settings == run.model.settings and data.settings == run.datamodule.settings
    assert trainer.max_epochs == run.full_config()["trainer"]["max_epochs"]
    # Nothing is stated twice. How often a run validates decides only how long it takes.
    assert config.keys() <= {"system", "datamodule", "trainer"}
    assert config.get("trainer", {}).keys() <= {"check_val_every_n_epoch"}


def test_what_is_given_outranks_the_systems_choice(corpus):
    data = MochaDataModule(corpus, batch_size=16, front_end=MFCC())
    assert prepared(Hybrid(), data, max_steps=3).max_epochs == -1
    assert (data.batch_size, data.front_end, data.folds) == (16, MFCC(), 5)
    assert prepared(JMLS(), data, max_epochs=2).max_epochs == 2
    assert data.folds == 0


def test_python_and_the_command_train_the_same_hybrid(corpus, command, tmp_path, monkeypatch):
    monkeypatch.setattr(System, "board", None)
    small = "--model.width=8", "--model.chains=4", "--trainer.max_epochs=2"
    command("train", "--config=inversion_hybrid", "--data.root", corpus, *small, "--out", tmp_path)
    lightning.seed_everything(0)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, **QUIET)
    trainer.fit(system := Hybrid(width=8, chains=4), data := MochaDataModule(corpus))
    trainer.test(system, data, verbose=False)
    assert system.scores == json.loads((tmp_path / "metrics.json").read_text())
