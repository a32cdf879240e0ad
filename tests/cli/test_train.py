"""Configs, folders, resuming and evaluating, as a user meets them."""

import json
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
import yaml

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main
from hybrid_ssm.training.config import read_config
from hybrid_ssm.training.system import System

LAST = "checkpoints/last.ckpt"
CONFIG = "system: jmls\ndatamodule: mocha\nmodel:\n  modes: 2\ntrainer:\n  max_epochs: 1\n"


@pytest.fixture(scope="module", autouse=True)
def no_figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(System, "board", None)
        yield


@pytest.fixture(scope="module")
def run(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    (folder / "mine.yaml").write_text(CONFIG)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(corpus.parent)
        main(
            [
                "train",
                f"--config={folder}/mine.yaml",
                f"--data.root={corpus.name}",
                f"--out={folder}/run",
            ]
        )
    return folder / "run"


@pytest.fixture
def planted(tmp_path, monkeypatch):
    """The path of a class whose module must never be imported."""
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    yield "planted.Thing"
    assert not sys.modules.pop("planted", None)


def test_help_needs_no_torch():
    code = (
        "import sys; from hybrid_ssm.cli.main import main\n"
        "try: main(['train', '--help'])\n"
        "finally: assert not {'torch', 'lightning'} & set(sys.modules)"
    )
    root = Path(__file__).parents[2]
    assert b"--resume" in subprocess.check_output([sys.executable, "-c", code], cwd=root)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_may_come_from_any_editor(encoding, tmp_path):
    text = CONFIG.replace("  ", "\t").replace("\n", " \r\n") + "data:\r\n\ttest: 010"
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    assert read_config(str(tmp_path / "c.yaml")) == yaml.safe_load(CONFIG) | {
        "data": {"test": "010"}
    }


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (CONFIG.replace("modes", "mdoes"), [], "did you mean 'model.modes'"),
        (CONFIG.replace("trainer", "Trainer"), [], "did you mean 'trainer'"),
        (CONFIG.replace("jmls", ""), [], "needs the keys 'system' and"),
        (CONFIG.replace("jmls", "jlms"), [], "did you mean 'jmls'"),
        (CONFIG + "data:\n  front_end:\n    windw: 1", [], "'data.front_end.window'"),
        (CONFIG + "data:\n  cutoff: 20,5", [], "data.cutoff: expected float, got '20,5'"),
        (CONFIG + "data:\n  test: *1", [], "line 8: put quotes"),
        (CONFIG + "data:\n  exclude: \u201c*1\u201d", [], "line 8: write straight quotes"),
        (CONFIG + "data:\n  test: [12_03]", [], "'12_03'"),
        (CONFIG + "model:\n  modes: 3", [], "line 7: model is given twice"),
        (CONFIG, ["--max_epochs=2"], "did you mean 'trainer.max_epochs'"),
        (CONFIG, ["--trainer.max_epochs=x"], "trainer.max_epochs: expected Optional[int], got 'x'"),
        (CONFIG, ["--model.modes=0"], "modes: expected 1 or more"),
        (CONFIG, ["--data.front_end.window=9"], "window: expected"),
        (CONFIG, ["--trainer.devices=0"], "trainer: "),
        (CONFIG, ["--trainer.strategy=ddp_spawn"], "auto or ddp"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_setting_gets_one_line(text, arguments, message, corpus, command, tmp_path):
    (tmp_path / "c.yaml").write_text(text)
    given = "--config", tmp_path / "c.yaml", "--data.root", corpus, "--out", tmp_path / "run"
    (line,) = command("train", *given, *arguments, fails=True).err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


def test_a_config_is_plain_yaml(planted, corpus, command, tmp_path):
    (tmp_path / "c.yaml").write_text(f"{CONFIG}data.test: !!python/name:{planted}")
    given = "--config", tmp_path / "c.yaml", "--data.root", corpus, "--out", tmp_path / "run"
    command("train", *given, fails=True)


def test_a_checkpoint_cannot_import_a_class(planted, run, command, tmp_path):
    checkpoint, path = torch.load(run / LAST), tmp_path / "a.ckpt"
    checkpoint["hybrid_ssm"]["data"]["settings"]["front_end"] = {"class_path": planted}
    torch.save(checkpoint, path)
    command("evaluate", path, fails=True)
    checkpoint = torch.load(run / LAST)
    checkpoint["config"]["trainer"]["callbacks"] = [{"class_path": planted}]
    torch.save(checkpoint, path)
    assert "outside" in command("train", "--resume", path, "--out", tmp_path / "b", fails=True).err
    for change in ({"hybrid_ssm": checkpoint["hybrid_ssm"] | {"system": planted}}, {"code": print}):
        torch.save(checkpoint | change, path)
        with pytest.raises(hs.InputError, match=r"a\.ckpt"):
            hs.load(path)


def test_a_flipped_bit_in_a_checkpoint_is_noticed(run, tmp_path):
    content = bytearray((run / LAST).read_bytes())
    with zipfile.ZipFile(run / LAST) as archive:
        largest = max(
            (m for m in archive.infolist() if "/data/" in m.filename), key=lambda m: m.file_size
        )
        content[content.index(archive.read(largest)) + 100] ^= 1
    (tmp_path / "a.ckpt").write_bytes(content)
    with pytest.raises(hs.InputError, match="damaged"):
        hs.load(tmp_path / "a.ckpt")


def test_an_earlier_run_is_never_harmed(run, corpus, command):
    def contents():
        return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}

    before = contents()
    again = command("train", "--config", run / "config.yaml", "--out", run, fails=True)
    assert "--resume" in again.err
    assert "model.modes 2" in command("train", "--resume", run, "--model.modes=3", fails=True).err
    assert "channels" in command("train", "--resume", run, "--data.channels=[tb_x]", fails=True).err
    assert contents() == before


def test_a_lone_checkpoint_resumes_from_anywhere(run, corpus, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(run / LAST, "model.ckpt")
    assert "--data.root" in command("train", "--resume=model.ckpt", fails=True).err
    result = command(
        "train", "--resume=model.ckpt", "--data.root", corpus, "--trainer.max_epochs=2"
    )
    assert "train: 16, val: 2, test: 2" in result.out
    assert "epoch 2:" in result.out and "epoch 1:" not in result.out
    assert Path("lightning_logs/jmls/version_0", LAST).exists()


def test_one_command_both_starts_and_restarts(run, command, tmp_path):
    job = (
        "train",
        "--config",
        run / "config.yaml",
        "--out",
        tmp_path / "a",
        "--resume",
        tmp_path / "a",
    )
    assert "epoch 1:" in command(*job).out
    assert "epoch 1:" not in command(*job).out
    assert (tmp_path / "a/metrics.json").read_text() == (run / "metrics.json").read_text()
    assert "no such" in command("train", "--resume", tmp_path / "b", fails=True).err


def test_evaluate_knows_a_moved_corpus_from_another(run, corpus, command, tmp_path):
    moved = shutil.copytree(corpus, tmp_path / "moved")
    evaluate = "evaluate", run / LAST, "--data.root", moved
    command(*evaluate, "--out", tmp_path / "scores.json")
    scores, logged = (
        json.loads(p.read_text()) for p in (tmp_path / "scores.json", run / "metrics.json")
    )
    assert scores["test/rmse"] == logged["test/rmse"]
    for path in moved.glob("toy_01*"):
        path.unlink()
    assert "10 utterances of another corpus" in command(*evaluate).out
    assert "3 utterances" in command(*evaluate, "--data.test=*[1-3]").out
    assert "front end" in command(*evaluate, "--data.front_end.shift=0.05", fails=True).err


@pytest.mark.parametrize(("epochs", "validated"), [(2, True), (3, False)])
def test_an_epoch_is_not_given_the_validation_of_an_earlier_one(
    command, tmp_path, epochs, validated
):
    spacing = "--trainer.check_val_every_n_epoch=2", f"--trainer.max_epochs={epochs}"
    out = command("train", "--config=lds", "--out", tmp_path / "run", *spacing).out
    (line,) = (line for line in out.splitlines() if line.startswith(f"epoch {epochs}:"))
    assert "train/" in line and ("val/" in line) == validated


def test_printed_commands_paste(command, tmp_path):
    job = "train", "--config=lds", "--trainer.max_epochs=1", "--out", (out := tmp_path / "a (2)")
    logs = command(*job).out.partition("Logs:")[2]
    assert shlex.split(logs) == ["tensorboard", "--logdir", str(out)]
    resuming = command(*job, fails=True).err.partition("go on with")[2]
    assert shlex.split(resuming) == ["--resume", str(out)]
