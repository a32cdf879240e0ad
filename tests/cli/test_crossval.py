import csv
import runpy
from pathlib import Path

import numpy as np
import pytest

import hybrid_ssm as hs
from hybrid_ssm.data.ema.toy_speech import write_corpus
from hybrid_ssm.formats.labels.reader import read_labels
from hybrid_ssm.tasks.inversion.crossval.folds import read_results
from hybrid_ssm.tasks.inversion.jmls.system import JMLS
from tests.tasks.inversion.jmls.cases import rmse, truth


@pytest.fixture
def crossval(corpus, command):
    def run(out, *more, fails=False):
        small = (
            "--model.modes=4",
            "--model.ensemble=1",
            "--trainer.max_epochs=2",
            "--data.front_end.cepstra=6",
        )
        data = f"--data.root={corpus}", "--data.val=[]", f"--out={out}"
        arguments = "--config=inversion_jmls", "--folds=2", *data, *small, *more
        return command("crossval", *arguments, fails=fails)

    return run


def rows(path, *key):
    with path.open() as file:
        return {tuple(row[name] for name in key): row for row in csv.DictReader(file)}


def test_the_report_scores_each_utterance_by_the_model_that_held_it_out(crossval, corpus, tmp_path):
    printed = crossval(tmp_path, "--method", "imm-filter", "imm-smoother").out
    estimates, silent = [], []
    for number in range(1, 21):
        path, fold = corpus / f"toy_{number:03}.wav", 2 - number % 2
        system = hs.load(tmp_path / f"fold_{fold}/last.ckpt")
        assert f"./{path.stem}" in system.data["settings"]["test"]
        track, segments = (
            system.invert(path, method="imm-smoother"),
            read_labels(path.with_suffix(".lab")),
        )
        estimates.append(track.means)
        silent.append((track.times < segments[0].end) | (track.times >= segments[-1].start))
    estimates, positions, silent = map(
        np.concatenate, (estimates, [*truth(corpus).values()], silent)
    )
    scores = rows(tmp_path / "scores.csv", "system", "frames", "channel")
    expected = {
        ("all", ""): rmse(estimates, positions),
        ("speech", ""): rmse(estimates[~silent], positions[~silent]),
        ("silence", "tb_y"): rmse(estimates[silent, 1], positions[silent, 1]),
    }
    for key, value in expected.items():
        assert float(scores["imm-smoother", *key]["rmse"]) == pytest.approx(value, abs=1e-4)
    assert {key[1] for key in scores} == {"all", "speech", "silence", "vowel", "approximant"}

    test = rows(tmp_path / "tests.csv", "baseline", "system", "channel")[
        "imm-filter", "imm-smoother", ""
    ]
    gain = float(scores["imm-filter", "all", ""]["rmse"]) - expected["all", ""]
    assert float(test["gain"]) == pytest.approx(gain, abs=1e-4)
    assert (tmp_path / "results.md").read_text() in printed
    assert {path.name for path in tmp_path.glob("*.png")} == {"articulators.png", "classes.png"}


def test_a_stopped_run_goes_on_to_the_same_result(crossval, tmp_path, monkeypatch):
    whole, stopped = tmp_path / "whole", tmp_path / "stopped"
    crossval(whole)
    maximise, calls = JMLS.maximise, []

    def failing(self, statistics):
        calls.append(self.current_epoch)
        if len(calls) == 4:
            raise hs.NumericalError("stopped")
        maximise(self.trained, statistics)

    monkeypatch.setattr(JMLS, "maximise", failing)
    crossval(stopped, fails=True)
    assert "not finished" in crossval(whole, f"--against={stopped}", fails=True).err
    crossval(stopped, f"--against={whole}", "--method", "imm-two-filter", "mm-filter")
    assert calls == [0, 1, 0, 1, 1]
    a, b = (read_results(folder, "imm-two-filter").estimates for folder in (whole, stopped))
    assert np.array_equal(a, b)
    test = rows(stopped / "tests.csv", "baseline", "channel")["whole (imm-two-filter)", ""]
    assert (test["gain"], test["p"]) == ("0", "1")
    assert "in its config" in crossval(whole, "--model.modes=5", fails=True).err
    assert "in its folds" in crossval(whole, "--folds=3", fails=True).err


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--method=rts", "one of imm-smoother"),
        ("--data.test=*0", "the folds are the tests"),
        ("--folds=21", "the 20 group(s)"),
        ("--against=nowhere", "folds.json"),
        ("--group=text", "not empty"),
    ],
)
def test_a_bad_request_writes_nothing(option, cause, crossval, tmp_path):
    (tmp_path / "notes.txt").touch()
    assert cause in crossval(tmp_path, option, fails=True).err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_the_study_fills_its_grid_and_labels_the_published_figures(tmp_path, capsys):
    write_corpus(tmp_path / "data", utterances=4, phones=5)
    study = runpy.run_path(str(Path(__file__).parents[2] / "scripts/jmls_study.py"))
    small = "--folds=2", "--trainer.max_epochs=1", "--data.front_end.cepstra=4"
    study["main"]([f"--data.root={tmp_path / 'data'}", f"--out={tmp_path / 'out'}", *small])
    grid = rows(tmp_path / "out/grid.csv", "states", "alpha", "method")
    assert len(grid) == len({row["rmse"] for row in grid.values()}) == 4 * (2 + 3 * 6)
    printed = capsys.readouterr().out
    ours = float(grid["2", "0.3", "imm-smoother"]["rmse"])
    line = next(line for line in printed.splitlines() if "1.58, 0.76" in line)
    assert "2-state, MAP 0.3, imm-smoother" in line and f"{ours:.3f}" in line
    assert "published, MOCHA fsew0" in printed
