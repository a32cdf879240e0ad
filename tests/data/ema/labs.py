"""A corpus in MOCHA's layout, written again as a lab's articulograph would have saved it."""

import numpy as np
import soundfile
from scipy.spatial.transform import Rotation

from hybrid_ssm.formats.articulography.reader import read_articulation
from hybrid_ssm.formats.audio.reader import read_audio
from tests.formats import samples
from tests.formats.audio.test_channels import timecode

SKULL = np.array([[75.0, 0, 70], [-60, 70, 25], [-60, -70, 25]])  # the nasion and the mastoids
NDI = {"wave": samples.ndi_wave, "front": samples.ndi_front}


def solid(track):
    """The coils' names, and their points ``(N, K, 3)``: y becomes z, and a missing axis is 0."""
    coils = list(dict.fromkeys(name[:-2] for name in track.channels))
    points = np.zeros((len(track.times), len(coils), 3))
    for name, column in zip(track.channels, track.positions.T, strict=True):
        points[:, coils.index(name[:-2]), 2 * name.endswith("y")] = column
    points[:, :, 1] = np.linspace(-4, 4, len(coils))
    return coils, points


def nodding(points, times, random, size=1.0):
    """On a head that sits otherwise in each recording, and sways: some 3 degrees and 4 mm each."""
    phases = 2 * np.pi * (times[:, None] * random.uniform(0.2, 1.2, 6) + random.random(6))
    pose = size * (random.normal(size=6) + np.sin(phases))
    turns = Rotation.from_rotvec(3 * pose[:, :3], degrees=True).as_matrix()
    return points @ turns.mT + 4 * pose[:, None, 3:]


def rewrite(paths, folder, layout):
    """NDI's have the references first, head motion, lost frames and a timecode."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, path in enumerate(paths):
        random, track = np.random.default_rng(number), read_articulation(path)
        points, target = solid(track)[1], folder / path.name
        if layout == "carstens":
            sockets = 12 if round(track.rate) == 200 else 16
            target.with_suffix(".txt").write_bytes(samples.carstens_text(points, sockets))
            target.with_suffix(".wav").write_bytes(path.with_suffix(".wav").read_bytes())
            continue
        skull = SKULL + random.normal(0, 0.1, (len(points), 3, 3))
        points = nodding(np.hstack([skull, points]), track.times, random)
        for coil in random.integers(points.shape[1], size=4):
            start = random.integers(len(points))
            points[start : start + random.integers(1, 25), coil] = np.nan
        target.with_suffix(".tsv").write_bytes(NDI[layout](track.times, points))
        speech = read_audio(path.with_suffix(".wav"), 22050) / 4
        both = np.column_stack([speech, timecode(len(speech), 22050)])
        soundfile.write(wav := target.with_suffix(".wav"), both, 22050)
        wav.write_bytes(wav.read_bytes()[: -4 * 600])
