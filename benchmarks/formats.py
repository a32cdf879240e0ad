"""Does the form of a corpus matter? Train on it as it is, and as three labs would have saved it.

    python -m benchmarks.formats DATA/ema/dpm --config inversion_jmls --data.test '*1[3-6]'

The corpus is in MOCHA's layout. The head motion, lost frames and timecode are simulated.
"""

import argparse
import contextlib
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np

import hybrid_ssm as hs
from hybrid_ssm.cli.main import main as command
from hybrid_ssm.formats.articulography.channels import coil_of
from hybrid_ssm.formats.articulography.reader import read_articulation
from hybrid_ssm.formats.audio.reader import read_audio
from tests.data.ema import labs

RATE = 16000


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
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0], allow_abbrev=False)
    parser.add_argument("root", type=Path)
    parser.add_argument("--data.test", dest="test", required=True, metavar="GLOB")
    options, arguments = parser.parse_known_args()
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
