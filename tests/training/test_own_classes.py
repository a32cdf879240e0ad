"""Systems, datamodules, callbacks and loggers from outside the package."""

import json
import sys
from importlib import import_module
from pathlib import Path

import lightning
import pytest
import torch
from torch.utils.data import DataLoader

import hybrid_ssm as hs
from hybrid_ssm.training.catalogue import SHIPPED, shipped

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

LAST = "run/checkpoints/last.ckpt"
MINE = """
import lightning, torch
from pathlib import Path
from torch.utils.data import DataLoader
from hybrid_ssm.training import EMSystem, GradientSystem, RecursiveSystem

VALUES = torch.arange(8.0, dtype=torch.float64)

class Mean(EMSystem):
    def __init__(self, start: float = 0.0):
        super().__init__()
        self.register_buffer("mean", torch.tensor(start, dtype=torch.float64))

    def expect(self, y):
        return {"log_likelihood": -(y - self.mean).square().sum(), "frames": len(y), "y": y.sum()}

    def maximise(self, statistics):
        self.mean.copy_(statistics["y"] / statistics["frames"])

class Running(RecursiveSystem):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros((), dtype=torch.float64))
        self.register_buffer("count", torch.zeros(()))

    def update(self, y):
        self.count += len(y)
        self.mean += (y - self.mean).sum() / self.count

class Descent(GradientSystem):
    def __init__(self, network: torch.nn.Module | None = None):
        super().__init__(learning_rate=0.3)
        self.network, self.mean = network, torch.nn.Parameter(torch.zeros(()))

    def initialise(self, sample):
        self.mean.copy_(sample[0].mean())

    def loss(self, y):
        return (y - self.mean).square().sum(), len(y)

class Plain(lightning.LightningModule):
    def __init__(self, rate: float, note: Path = Path("none")):
        super().__init__()
        self.save_hyperparameters()
        self.mean = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, y):
        return (y - self.mean).square().mean()

    def validation_step(self, y):
        self.log("val_loss", self.training_step(y))

    def test_step(self, y):
        self.log("test_loss", self.training_step(y))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.hparams.rate)

class Values(lightning.LightningDataModule):
    def __init__(self, size: int = 3):
        super().__init__()
        self.size = size

    def train_dataloader(self):
        return DataLoader(VALUES, self.size)

    val_dataloader = test_dataloader = train_dataloader

class Witness(lightning.Callback):
    def on_train_end(self, trainer, module):
        Path("witnessed").write_text(str(trainer.current_epoch))
"""
CONFIG = "system: mine.Mean\ndatamodule: mine.Values\ntrainer:\n  max_epochs: 2\n"


@pytest.fixture(autouse=True)
def source(own_folder):
    Path("mine.py").write_text(MINE)


@pytest.fixture
def mine(source, own_folder, monkeypatch):
    monkeypatch.syspath_prepend(own_folder)
    return import_module("mine")


@pytest.fixture
def train(command):
    def run(config, *arguments, **options):
        Path("mine.yaml").write_text(config)
        return command("train", "--config=mine.yaml", "--out=run", *arguments, **options)

    return run


def fit(system, *data, epochs=1):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet)
    trainer.fit(system, *data)
    return trainer.checkpoint_callback.best_model_path


@pytest.mark.parametrize(("name", "epochs"), [("Mean", 1), ("Running", 1), ("Descent", 60)])
def test_each_base_learns_from_a_plain_loader(name, epochs, mine):
    cls = getattr(mine, name)
    path = fit(cls(), DataLoader(mine.VALUES, 8 if epochs > 1 else 3), epochs=epochs)
    assert hs.load(path, system=cls).mean.item() == pytest.approx(3.5, abs=0.01)


def test_unequal_batches_count_by_their_terms(mine):
    system, loader = mine.Descent(), DataLoader(mine.VALUES, 3)
    fit(system, loader, loader)
    expected = (mine.VALUES - system.mean).square().mean().item()
    assert system.scores["val/loss"] == pytest.approx(expected)


def test_a_network_among_the_settings_is_given_again_by_its_owner(mine):
    system = mine.Descent(torch.nn.Linear(1, 1))
    path = fit(system, DataLoader(mine.VALUES, 8))
    with pytest.raises(hs.InputError, match=r"system=Descent\(network=...\)"):
        hs.load(path, system=mine.Descent)
    loaded = hs.load(path, system=mine.Descent(torch.nn.Linear(1, 1)))
    assert loaded.network.weight == system.network.weight


def test_a_checkpoint_opens_only_as_a_class_that_the_user_names(train, command):
    train(CONFIG, "--model.start=2")
    Path(LAST).rename("alone.ckpt")
    del sys.modules["mine"]
    with pytest.raises(hs.InputError, match=r"--system mine\.Mean"):
        hs.load("alone.ckpt")
    for line in ["evaluate"], ["train", "--resume"], ["train", "--init"]:
        assert "--system mine.Mean" in command(*line, "alone.ckpt", fails=True).err
    assert "Mean" in command("inspect", "alone.ckpt").out
    assert "mine" not in sys.modules

    assert hs.load("alone.ckpt", "mine.Mean").settings == {"start": 2.0}
    assert "-5.25" in command("evaluate", "alone.ckpt", "--system=mine.Mean").out
    resumed = command(
        "train", "--resume=alone.ckpt", "--system=mine.Mean", "--trainer.max_epochs=3"
    )
    assert "epoch 3" in resumed.out
    with pytest.raises(hs.InputError, match="holds a Mean, not a Running"):
        hs.load("alone.ckpt", "mine.Running")


def test_a_datamodule_from_another_module_has_to_be_named_too(train, command):
    Path("other.py").write_text("import mine\nclass Values(mine.Values): pass")
    train(CONFIG.replace("mine.Values", "other.Values"))
    del sys.modules["other"]
    evaluate = "evaluate", LAST, "--system=mine.Mean"
    assert "--datamodule other.Values" in command(*evaluate, fails=True).err
    assert "other" not in sys.modules
    command(*evaluate, "--datamodule=other.Values")


def test_an_installed_package_may_register_a_system(mine, train, own_folder):
    (info := own_folder / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1")
    (info / "entry_points.txt").write_text("[hybrid_ssm.systems]\naverage = mine:Mean")
    train(CONFIG.replace("mine.Mean", "average"))
    assert hs.load(LAST).mean == 3.5


def test_any_lightning_module_gets_a_folder_and_resumes(train, command):
    config = CONFIG.replace("Mean", "Plain") + "model:\n  rate: 0.05\n"
    assert "test_loss" in train(config).out
    command("train", "--resume=run", "--trainer.max_epochs=4")
    command("train", "--config=mine.yaml", "--out=whole", "--trainer.max_epochs=4")
    resumed, whole = (hs.load(p, "mine.Plain") for p in (LAST, "whole/checkpoints/last.ckpt"))
    assert resumed.mean == whole.mean > 2
    command("evaluate", LAST, "--system=mine.Plain", "--out=scores.json")
    scores, logged = (json.loads(Path(p).read_text()) for p in ("scores.json", "run/metrics.json"))
    assert scores["test_loss"] == logged["test_loss"] and "val_loss" in logged


def test_callbacks_plugins_and_profilers_are_written_as_for_lightning(train, command):
    train(
        CONFIG
        + """  callbacks:
    - class_path: mine.Witness
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {filename: best, monitor: val/log_likelihood, mode: max, save_last: true}
    - class_path: EarlyStopping
      init_args: {monitor: val/log_likelihood, mode: max, patience: 3}
    - class_path: TQDMProgressBar
  plugins:
    - class_path: lightning.pytorch.plugins.environments.LightningEnvironment
  profiler:
    class_path: lightning.pytorch.profilers.SimpleProfiler
    init_args: {filename: profile}
"""
    )
    assert Path("witnessed").read_text() == "2"
    assert Path("run/fit-profile.txt").exists()
    assert hs.load("run/checkpoints/best.ckpt", "mine.Mean").mean == 3.5
    command("train", "--resume=run", "--trainer.max_epochs=20")
    assert Path("witnessed").read_text() == "4"


@pytest.mark.parametrize(
    ("logger", "written"),
    [
        ("false", set()),
        ("{class_path: CSVLogger, init_args: {save_dir: logs}}", {"metrics.csv"}),
    ],
)
def test_the_logger_may_be_another_or_none(logger, written, train):
    train(f"{CONFIG}  logger: {logger}\n")
    logs = [*Path().rglob("events.out*"), *Path().rglob("*.csv")]
    assert {path.name for path in logs} == written
    assert Path(LAST).exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mine.Mean", "mien.Mean", "the module mien is not installed"),
        ("mine.Mean", "mine.Meen", "did you mean 'Mean'"),
        ("mine.Mean", "mine.Values", "mine.Values is not a LightningModule"),
        ("mine.Mean", "jmls", "jmls cannot learn from mine.Values"),
        ("mine.Mean\ndatamodule: mine.Values", "dpcm\ndatamodule: series", "datamodule audio"),
        ("mine.Mean\ndatamodule: mine.Values", "lds\ndatamodule: hdm", "datamodule series"),
        ("max_epochs: 2", "callbacks: [{class_path: absent.Thing}]", "absent"),
    ],
)
def test_a_wrong_class_gets_one_line(old, new, message, train):
    (line,) = train(CONFIG.replace(old, new), fails=True).err.splitlines()
    assert message in line
    assert not Path("run").exists()


def test_init_starts_a_new_run_from_trained_parameters(train, command):
    train(CONFIG)
    command("train", "--init", LAST, "--system=mine.Mean", "--trainer.max_epochs=1", "--out=next")
    assert json.loads(Path("next/metrics.json").read_text())["train/log_likelihood"] == -5.25


@pytest.mark.parametrize("name", SHIPPED["system"])
def test_a_shipped_system_is_flat_and_its_model_is_listed(name):
    cls = shipped("system", name)
    assert cls.name == name
    assert cls.__mro__.index(lightning.LightningModule) <= 4
    assert cls.model_type is shipped("model", name)


def test_an_older_run_of_a_system_without_settings_goes_on(train, command):
    train(CONFIG.replace("Mean", "Running"))
    checkpoint = torch.load(LAST)
    checkpoint["hybrid_ssm"]["format"] = 2
    del checkpoint["config"]["format"]
    torch.save(checkpoint, "older.ckpt")
    older = "--resume=older.ckpt", "--system=mine.Running", "--trainer.max_epochs=3"
    assert "epoch 3" in command("train", *older).out
