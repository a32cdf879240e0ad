from pathlib import Path

import numpy as np
import pytest

from hybrid_ssm import InputError
from hybrid_ssm.data.series.datamodule import SeriesDataModule


def test_an_npz_file_gives_its_runs_without_their_padding(tmp_path):
    y, x = np.arange(24.0).reshape(3, 4, 2), np.ones((3, 4, 5))
    y[1, 2:] = np.inf
    np.savez(tmp_path / "a.npz", y=y, states=x, regimes=np.eye(3, 4) * 2, lengths=[4, 2, 3])
    data = SeriesDataModule(tmp_path / "a.npz", test="run_1", val=[])
    assert data.describe() == {"channels": ["y0", "y1"], "states": 5, "regimes": 3}
    (run,) = data.splits["test"]
    assert run["features"].tolist() == [[8, 9], [10, 11]] and run["regimes"].tolist() == [0, 2]
    assert next(iter(data.train_dataloader()))["lengths"].tolist() == [4, 3]


def test_one_run_needs_no_batch_dimension(tmp_path):
    np.savez(tmp_path / "a.npz", y=np.ones((7, 2), np.float32), regimes=np.zeros(7, int))
    (run,) = SeriesDataModule(tmp_path / "a.npz").splits["train"]
    assert run["features"].shape == (7, 2) and run["regimes"].shape == (7,)


def test_a_tables_columns_take_their_roles_by_name(tmp_path):
    (tmp_path / "a.csv").write_text("Time (s),f1,state_1,statement,regime\n0,1,2,3,0\n0.5,,6,7,1\n")
    data = SeriesDataModule(tmp_path)
    assert data.describe() == {"channels": ["f1", "statement"], "states": 1, "regimes": 2}
    batch = next(iter(data.train_dataloader()))
    np.testing.assert_array_equal(batch["features"], [[[1, 3], [np.nan, 7]]])
    assert batch["states"].tolist() == [[[2], [6]]] and batch["name"] == ["a"]


def test_every_bad_table_is_named_at_once(tmp_path):
    tables = {
        "a,b\n1,2\n3,inf\n": "inf",
        "a,regime\n1,0\n2,0.5\n": "frame 1: expected a regime from 0 to 999, got 0.5",
        "time,a\n0,1\n1,1\n2,1\n2.1,1\n": "line 5: the step of 'time' is uneven",
        "a,a\n1,2\n": "two columns are named 'a'",
        "time,regime\n0,1\n": "no column is a channel",
        "": "",
    }
    for i, text in enumerate(tables):
        (tmp_path / f"{i}.csv").write_text(text)
    with pytest.raises(InputError) as caught:
        SeriesDataModule(tmp_path).setup("fit")
    lines = str(caught.value).splitlines()
    for i, (line, message) in enumerate(zip(lines, tables.values(), strict=True)):
        assert line.startswith(f"{tmp_path / str(i)}.csv: ") and message in line


def test_a_table_with_other_columns_is_named(tmp_path):
    for name, header in [("a", "q,p"), ("b", "p,q"), ("c", "p,q")]:
        (tmp_path / f"{name}.csv").write_text(f"{header}\n1,2\n")
    with pytest.raises(InputError, match=r"a\.csv: has the columns q, p, but others have p, q$"):
        SeriesDataModule(tmp_path).setup("fit")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"data": np.ones((2, 2))}, "expected an array named y, got data"),
        ({"y": np.ones(5)}, r"y: expected the shape .* got \(5,\)"),
        ({"y": np.ones((2, 5, 1)), "lengths": [5, 6]}, "lengths: expected 2 whole numbers"),
        ({"y": np.ones((2, 5, 1)), "states": np.ones((2, 4, 1))}, "states: expected a value"),
        ({"y": np.ones((5, 1)), "regimes": -np.ones(5)}, "run 0: frame 0: expected a regime"),
        ({"y": np.full((5, 1), np.nan)}, "run 0: every value is missing"),
    ],
)
def test_a_bad_npz_file_is_named(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=rf"a\.npz: {message}"):
        SeriesDataModule(tmp_path / "a.npz").setup("fit")


def test_training_prints_the_roles_and_warns_alike_every_time(command, tmp_path):
    rows = np.random.default_rng(0).normal(20, 1, (30, 3)).round(2)
    rows[7, 1] = -999
    lines = (f"{i},{a},{b},{c},ok" for i, (a, b, c) in enumerate(rows) if i != 20)
    (tmp_path / "a.csv").write_text("\n".join(["seconds,T,p,spare,note", *lines]))
    job = "train", "--config=lds", f"--data.root={tmp_path / 'a.csv'}", "--trainer.max_epochs=1"
    with pytest.warns(UserWarning) as first:
        out = command(*job, "--data.channels=[T,p]", "--out", tmp_path / "run").out
    assert "columns\n  time: seconds\n  channel: T, p\n  unused: spare\n" in out
    with pytest.warns(UserWarning) as second:
        SeriesDataModule(tmp_path / "a.csv", channels=["T", "p"]).setup("fit")
    said = [str(each.message) for each in second]
    assert said == [str(each.message) for each in first][:3]
    for line, words in zip(said, ["'note' holds no", "-999 is taken", "skip frames"], strict=True):
        assert words in line


def test_marks_are_found_in_an_npz_file_too_unless_they_are_given(tmp_path):
    y = np.random.default_rng(0).uniform(0, 360, (2, 50, 2))
    y[1, 3, 0], y[0, 4, 1] = -999, 7
    np.savez(tmp_path / "a.npz", y=y)

    def gaps(**settings):
        runs = SeriesDataModule(tmp_path / "a.npz", **settings).runs
        return np.argwhere(np.isnan([run["features"] for run in runs])).tolist()

    with pytest.warns(UserWarning, match="-999 is taken to mean missing"):
        assert gaps() == [[1, 3, 0]]
    assert gaps(missing=[7]) == [[0, 4, 1]] and gaps(missing=[]) == []


def test_a_stored_config_keeps_the_roles_of_its_day(command, tmp_path):
    rows = np.column_stack([np.arange(30), np.random.default_rng(0).normal(size=(30, 3))])
    header = "Time [s],state of charge,seconds,index"
    np.savetxt(tmp_path / "a.csv", rows, "%.3f", ",", header=header, comments="")
    stored = Path(__file__).parents[2] / "released/format_2/lds/config.yaml"
    out = command("train", "-c", stored, "--data.root", tmp_path / "a.csv", "--out", tmp_path / "a")
    assert "time: Time [s]\n  state: state of charge\n  channel: seconds, index\n" in out.out
