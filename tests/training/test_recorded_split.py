"""A checkpoint knows what it trained and tested on, whatever becomes of the corpus."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import yaml

import hybrid_ssm as hs
from hybrid_ssm.data.series.datamodule import SeriesDataModule
from hybrid_ssm.training.checkpoint import read_checkpoint
from hybrid_ssm.training.system import System

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

LAST = "run/checkpoints/last.ckpt"
TRAIN = "train", "--config=lds", "--data.root=corpus", "--trainer.max_epochs=1"


def write_runs(names, folder="corpus", seed=0):
    Path(folder).mkdir(exist_ok=True)
    for name in names:
        y = np.random.default_rng([seed, *name.encode()]).normal(size=(12, 2)).cumsum(0)
        np.savetxt(f"{folder}/{name}.csv", y, delimiter=",", header="a,b", comments="")


def numbered(first, last):
    return [f"s{number:02}" for number in range(first, last + 1)]


def names(path=LAST):
    record = read_checkpoint(path)["hybrid_ssm"]["data"]["splits"]
    return {split: [name for name, _ in each] for split, each in record.items()}


def read(path):
    return json.loads(Path(path).read_text())


@pytest.fixture(autouse=True)
def no_figures(own_folder, monkeypatch):
    monkeypatch.setattr(System, "board", None)


@pytest.fixture
def logged(command):
    """The scores of a run on twenty tables, which tests on s06 and s16."""
    write_runs(numbered(1, 20))
    command(*TRAIN, "--out=run")
    assert names()["test"] == ["s06", "s16"]
    return read("run/metrics.json")


@pytest.fixture
def evaluate(command):
    def run(*arguments, checkpoint=LAST):
        Path("scores.json").unlink(missing_ok=True)
        out = command("evaluate", checkpoint, *arguments, "--out=scores.json").out
        scores = read("scores.json")
        assert all(warning in out for warning in scores.get("warnings", ()))
        return scores, out

    return run


@pytest.fixture
def released(logged):
    """The same checkpoint, as the first release would have written it."""
    checkpoint = torch.load(LAST)
    checkpoint["hybrid_ssm"]["format"], data = 1, checkpoint["hybrid_ssm"]["data"]
    del data["splits"], data["earlier"], data["selection"], data["settings"]["group"]
    data["root"] = str(Path("corpus").resolve())
    torch.save(checkpoint, "released.ckpt")
    return "released.ckpt"


def test_added_renamed_and_broken_files_leave_the_test_as_it_was(logged, evaluate):
    write_runs(numbered(21, 27))
    Path("corpus/s28.csv").write_text("not a table")
    Path("corpus/s06.csv").rename("corpus/a.csv")
    for root in ("corpus", shutil.copytree("corpus", "copy")):
        scores, out = evaluate("--data.root", root)
        assert scores == pytest.approx({k: v for k, v in logged.items() if "test/" in k})
        assert "2 utterances of the corpus it was trained on; files added" in out


def test_a_missing_or_changed_test_file_is_named(logged, evaluate):
    Path("corpus/s06.csv").unlink()
    write_runs(["s16"], seed=1)
    missing, changed = evaluate()[0]["warnings"]
    assert missing.endswith("missing: s06") and changed.endswith("changed since training: s16")


@pytest.mark.parametrize("root", ["corpus", "other"])
def test_other_recordings_with_the_same_stems_are_another_corpus(root, logged, evaluate):
    write_runs(numbered(1, 20), root, seed=1)
    scores, out = evaluate("--data.root", root)
    assert "20 utterances of another corpus" in out and "warnings" not in scores


def test_scoring_what_it_learned_from_is_said_under_any_name(logged, evaluate):
    write_runs(["x1", "x2"], "other")
    shutil.copy("corpus/s01.csv", "other/x3.csv")
    shutil.copy(f"corpus/{names()['val'][0]}.csv", "other/x4.csv")
    scores, out = evaluate("--data.root=other")
    trained, validated = scores["warnings"]
    assert "trained on 1 of these 4" in trained and trained.endswith("x3")
    assert "validated on 1 of these 4" in validated and validated.endswith("x4")
    assert scores["test/trained_on"] == 0.25 and "trained_on" in out
    assert evaluate("--data.test=s0[126]")[0]["test/trained_on"] == 2 / 3


def test_a_copy_of_a_training_file_in_the_test_is_said_by_training(command):
    write_runs(numbered(1, 20))
    shutil.copy("corpus/s01.csv", "corpus/s06.csv")
    assert "trained on 1 of these 2" in command(*TRAIN, "--out=run").err
    assert read("run/metrics.json")["test/trained_on"] == 0.5


def test_resuming_keeps_the_split_of_a_corpus_that_has_grown(logged, command):
    command(*TRAIN, "--trainer.max_epochs=2", "--out=whole")
    write_runs(numbered(21, 27))
    assert "--init" in command("train", "--resume=run", "--trainer.max_epochs=2").out
    assert read("run/metrics.json") == read("whole/metrics.json")


def test_resuming_with_another_split_remembers_the_first(logged, command, evaluate):
    command("train", "--resume=run", "--data.test=s0[16]", "--trainer.max_epochs=2")
    assert read("run/metrics.json")["test/trained_on"] == evaluate()[0]["test/trained_on"] == 0.5


def test_init_remembers_what_every_earlier_model_learned_from(logged, command, evaluate):
    write_runs(numbered(1, 10), "other", seed=1)
    command("train", "--init", LAST, "--data.root=other", "--out=second")
    assert "warnings" not in read("second/metrics.json")
    second = "second/checkpoints/last.ckpt"
    command("train", "--init", second, "--data.root=corpus", "--data.test=s01", "--out=third")
    assert read("third/metrics.json")["test/trained_on"] == 1
    assert evaluate("--data.root=corpus", checkpoint=second)[0]["test/trained_on"] == 16 / 20


def test_init_on_a_grown_corpus_leaves_each_recording_on_its_side(logged, command):
    write_runs(["s01_take2", "s06_take2", *numbered(21, 27)])
    assert (
        "20 utterances are where" in command("train", "--init", LAST, *TRAIN[2:], "--out=new").out
    )
    before, after = names(), names("new/checkpoints/last.ckpt")
    assert all(set(before[split]) < set(after[split]) for split in before)
    assert "s01_take2" in after["train"] and "s06_take2" in after["test"]
    assert "warnings" not in read("new/metrics.json")


def test_init_may_learn_from_what_was_only_held_out(command):
    write_runs(numbered(1, 20))
    command(*TRAIN, "--data.test=s1*", "--out=run")
    write_runs(numbered(10, 19), "other")
    out = command("train", "--init", LAST, "--data.root=other", "--out=new").out
    assert "train: 8, val: 1, test: 1" in out and "warnings" not in read("new/metrics.json")


def test_a_plain_trainer_keeps_the_split_too(logged):
    write_runs(numbered(21, 27))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, **quiet)
    trainer.test(system := hs.load(LAST), SeriesDataModule("corpus"), verbose=False)
    assert system.scores["test/nll"] == pytest.approx(logged["test/nll"])
    with pytest.warns(UserWarning, match="trained on 1 of these 1"):
        trainer.test(system, SeriesDataModule("corpus", test="s01"), verbose=False)
    trainer.fit(type(system)(), SeriesDataModule("corpus"), ckpt_path=LAST)
    ours, theirs = (
        torch.load(path) for path in (trainer.checkpoint_callback.best_model_path, LAST)
    )
    assert ours["hybrid_ssm"]["data"]["splits"] == theirs["hybrid_ssm"]["data"]["splits"]


def test_a_released_checkpoint_says_when_its_corpus_has_changed(released, command, evaluate):
    assert "warnings" not in evaluate(checkpoint=released)[0]
    write_runs(numbered(21, 27))
    differs, unknown = evaluate(checkpoint=released)[0]["warnings"]
    assert "corpus differs" in differs and "may include some that it was trained on" in unknown
    assert "corpus differs" in command("train", "--resume", released, "--out=next").err
    assert evaluate(checkpoint="next/checkpoints/last.ckpt")[0]["warnings"] == [unknown]


def test_takes_stay_together_but_a_saved_config_keeps_its_split(command):
    write_runs([f"{text}_take{take}" for text in numbered(1, 10) for take in (1, 2, 3)])
    out = command(*TRAIN, "--out=run").out
    assert "grouped by text" in out and "test: s06_take1 s06_take2 s06_take3\n" in out
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    del config["format"], config["data"]["group"]
    Path("released.yaml").write_text(yaml.safe_dump(config))
    command("train", "--config=released.yaml", "--out=old")
    assert names("old/checkpoints/last.ckpt")["test"] == [f"{s}_take2" for s in numbered(1, 10)]


@pytest.mark.parametrize("name", ["inversion_jmls", "codec_dpcm", "digit_recognizer"])
def test_every_kind_of_corpus_is_followed(name, command, evaluate, own_folder):
    (corpus := own_folder / "corpus").mkdir()
    arguments = import_module(f"tests.tiny.{name}").arguments(corpus)
    command("train", *arguments, "--trainer.max_epochs=1", "--out=run")
    before, logged = names(), read("run/metrics.json")
    for split in ("train", "test"):  # copies, under stems that shift a split drawn anew
        for path in list(corpus.rglob(f"{Path(before[split][0]).name}.*")):
            shutil.copy(path, path.with_stem(f"A{path.stem[1:].replace('0', '9')}"))
    assert evaluate()[0] == pytest.approx({k: v for k, v in logged.items() if "test/" in k})
    command("train", "--resume=run", "--trainer.max_epochs=2")
    assert names() == before
