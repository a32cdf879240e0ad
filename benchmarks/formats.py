"""Does the form of a file matter?

    python -m benchmarks.formats tables
    python -m benchmarks.formats corpus DATA/ema/dpm --config inversion_jmls --data.test '*1[3-6]'

``tables`` reads generated tables of 50 MB as a series, beside ``pandas.read_csv``.
``corpus`` trains on a corpus in MOCHA's layout, and on it as three labs would have saved it. The
head motion, lost frames and timecode are simulated.
"""

import argparse
import contextlib
import io
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main as command
from hybrid_ssm.evaluation.tables import format_table
from hybrid_ssm.formats.articulography.channels import coil_of
from hybrid_ssm.formats.articulography.reader import read_articulation
from hybrid_ssm.formats.audio.reader import read_audio
from tests.data.ema import labs

RATE = 16000
TABLE_BYTES = 50_000_000
# Run in a process of its own, which prints the CPU seconds and the rise of its peak memory (Linux).
MEASURE = """
import pathlib, re, sys, time, pandas
from hybrid_ssm.formats.tables.series import read_run

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])

path, memory, start = pathlib.Path(sys.argv[1]), peak(), time.process_time()
{}
print(time.process_time() - start, (peak() - memory) * 1024 / 1e6)
"""


def write_table(path, channels=10, gaps=0.0, dates=False, **style):
    """A clock and noise. ``gaps`` is the share of the cells that are empty, at least one."""

    def table(rows):
        values = np.random.default_rng(0).normal(0, 20, (rows, channels))
        if gaps:
            values[np.random.default_rng(1).random(values.shape) < gaps] = np.nan
            values[rows // 2, -1] = np.nan
        times = (
            pandas.date_range("2024", periods=rows, freq="s") if dates else np.arange(rows) / 100
        )
        frame = pandas.DataFrame(values, pandas.Index(times, name="time")).add_prefix("x")
        return frame.to_csv(**{"float_format": "%.4f"} | style).encode()

    path.write_bytes(table(TABLE_BYTES * 20_000 // len(table(20_000))))


def measure(statement, path, repeats=3):
    call = [sys.executable, "-W", "ignore", "-c", MEASURE.format(statement), path]
    return np.array([subprocess.check_output(call).split() for _ in range(repeats)], float).min(0)


def tables():
    cases = {
        "no gaps": {},
        "one empty cell": {"gaps": 1e-12},
        "5% empty": {"gaps": 0.05},
        "5% empty, one channel": {"gaps": 0.05, "channels": 1},
        "5% empty, 200 channels": {"gaps": 0.05, "channels": 200},
        "5% empty, 17 digits": {"gaps": 0.05, "float_format": None},
        "5% empty, dates": {"gaps": 0.05, "dates": True},
        "5% empty, German Excel": {
            "gaps": 0.05,
            "sep": ";",
            "decimal": ",",
            "lineterminator": "\r\n",
        },
    }
    rows = [["table", "s", "pandas", "ratio", "MB", "pandas", "ratio"]]
    with tempfile.TemporaryDirectory() as temporary:
        for name, case in cases.items():
            write_table(path := Path(temporary, "table.csv"), **case)
            told = {key: case[key] for key in ("sep", "decimal") if key in case}
            ours = measure("read_run(path)", path)
            theirs = measure(f"pandas.read_csv(path, **{told})", path)
            figures = np.column_stack([ours, theirs, ours / theirs]).ravel()
            rows.append([name, *(f"{figure:.3g}" for figure in figures)])
            print(f"{len(rows) - 1} of {len(cases)}", end="\r", file=sys.stderr)
    print(format_table(rows))


def train(root, out, arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        command(["train", "--data.root", str(root), "--out", str(out), *arguments])
    return json.loads((out / "metrics.json").read_text())["test/rmse"]


def settings(track, layout):
    """The coils' names, the original's channels, and for NDI the references."""
    coils, first = labs.solid(track)[0], 1 if layout == "carstens" else 4
    names = ", ".join(f"{number}: {coil}" for number, coil in enumerate(coils, first))
    channels = ",".join(f"{coil_of(c)}_{'z' if c.endswith('y') else 'x'}" for c in track.channels)
    flags = [f"--data.ema.names={{{names}}}", f"--data.channels=[{channels}]"]
    return flags + ["--data.ema.references=[1,2,3]"] * (layout != "carstens")


def error_after_a_beep(system, paths, gain):
    """The RMSE over the speech, when 0.4 s of 1 kHz come first, ``gain`` times as high as it."""
    errors = []
    for path in paths:
        speech, track = read_audio(path.with_suffix(".wav"), RATE), read_articulation(path)
        lead = np.resize(speech[:1600], 14400)  # the room's own noise
        lead[1600:8000] += gain * abs(speech).max() * np.sin(np.arange(6400) * 2 * np.pi / 16)
        found = system.invert((np.append(lead, speech), RATE))
        times = found.times - len(lead) / RATE
        columns = track.positions[:, [track.channels.index(name) for name in found.channels]]
        truth = np.column_stack([np.interp(times, track.times, column) for column in columns.T])
        errors.append((found.means - truth)[times > 0])
    return np.sqrt(np.nanmean(np.square(np.vstack(errors)), 0)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    jobs = parser.add_subparsers(dest="job", required=True)
    jobs.add_parser("tables")
    job = jobs.add_parser("corpus", allow_abbrev=False)
    job.add_argument("root", type=Path)
    job.add_argument("--data.test", dest="test", required=True, metavar="GLOB")
    options, arguments = parser.parse_known_args()
    if options.job == "tables":
        tables()
    else:
        corpus(options, arguments)


def corpus(options, arguments):
    arguments += ["--data.test", options.test]
    paths = sorted(options.root.glob("*.ema"))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        error = train(options.root, Path(temporary, "run"), arguments)
        print(f"original: {error:.3f} mm", flush=True)
        system = hs.load(Path(temporary, "run/checkpoints/last.ckpt"))
        held_out = sorted(options.root.glob(f"{options.test}.ema"))
        plain, beeped = (error_after_a_beep(system, held_out, gain) for gain in (0, 4))
        print(f"after a pause: {plain:.3f} mm; after a loud beep: {beeped:.3f} mm", flush=True)
        for layout in ("wave", "front", "carstens"):
            labs.rewrite(paths, root := Path(temporary, layout), layout)
            flags = settings(read_articulation(paths[0]), layout)
            error = train(root, Path(temporary, f"run_{layout}"), [*arguments, *flags])
            print(
                f"{layout}: {error:.3f} mm, with {len(flags)} settings",
                flush=True,
            )


if __name__ == "__main__":
    main()
