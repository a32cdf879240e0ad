"""Where outputs go, and that text stays text on its way out."""

import csv
import io
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hybrid_ssm.cli.files import Outputs
from hybrid_ssm.cli.main import main
from hybrid_ssm.files import locked
from hybrid_ssm.tasks.inversion.crossval.report import write_report
from tests.tasks.inversion.crossval.test_held_out import held_out

STORED = Path(__file__).parents[1] / "released/format_2/inversion_jmls/last.ckpt"


def written(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_links_get_an_output_each_under_their_own_names(corpus, command, tmp_path):
    targets = {"s1/u1": "toy_001", "s2/u1": "toy_002", "s2/u2": "toy_002"}
    links = [tmp_path / f"{name}.wav" for name in targets]
    for link, target in zip(links, targets.values(), strict=True):
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(corpus / f"{target}.wav")
    command("invert", STORED, *links, "--out", tmp_path / "out")
    tables = written(tmp_path / "out")
    assert tables.keys() == {"s1/u1.csv", "s2/u1.csv", "u2.csv"}
    assert tables["s1/u1.csv"] != tables["s2/u1.csv"] == tables["u2.csv"]


def test_names_differ_as_little_as_they_must():
    sources = [
        Path(name) for name in ("a/x.wav", "a/x.flac", "b/c/X.wav", "b/y.wav", "a/../b/y.wav")
    ]
    names = Outputs(sources, Path("out"), False).names.values()
    assert [name.as_posix() for name in names] == ["a/x.wav", "a/x.flac", "b/c/X", "y"]


@pytest.mark.parametrize("words", [["invert", STORED], ["formants"]])
def test_a_second_run_into_a_folder_is_refused(words, corpus, command, tmp_path):
    arguments = *words, corpus / "toy_001.wav", "--out", tmp_path, "--overwrite"
    with locked(tmp_path):
        refusal = command(*arguments, fails=True).err
    assert refusal == f"error: {tmp_path}: another run is writing to it\n"
    assert not written(tmp_path)
    command(*arguments)
    assert "toy_001.csv" in written(tmp_path)


def test_labels_can_be_printed_to_a_pipe_that_lacks_their_letters(tmp_path, monkeypatch):
    (tmp_path / "a.lab").write_text("0 0.1 ʃ\n0.1 0.2 é\n", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    main(["inspect", str(tmp_path / "a.lab")])
    assert r"\u0283 é" in pipe.getvalue().decode("cp1252")


def test_a_report_keeps_the_names_of_channels_text(tmp_path):
    channels = np.array(["=1+1", "a|ʃ"])
    results = {
        name: replace(held_out([n, n]), channels=channels) for n, name in ((1, "a"), (2, "b"))
    }
    text = write_report(tmp_path, results, [("a", "b")])
    assert "| a\\|ʃ " in text
    for name in ("scores.csv", "tests.csv"):
        rows = list(csv.DictReader(io.StringIO((tmp_path / name).read_text("utf-8-sig"))))
        assert {row["channel"] for row in rows} == {"'=1+1", "a|ʃ", ""}
    assert float(rows[0]["gain"]) < 0
