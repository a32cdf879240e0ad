"""Whatever happens to a file, reading it gives a result or an InputError, in little memory."""

import io
import os
import random
import re
import struct
import tracemalloc
import warnings
import zipfile
from contextlib import suppress

import numpy as np
import pytest
import soundfile

from hybrid_ssm import text
from hybrid_ssm.data.inspection.file import describe_file
from hybrid_ssm.data.inspection.reading import Reading
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.reader import Articulograph
from hybrid_ssm.formats.tables import matlab, matrices
from hybrid_ssm.formats.tables.matrices import read_npz
from hybrid_ssm.formats.tables.series import read_run
from hybrid_ssm.training.config import read_config, shipped_configs
from tests.formats import samples

ROUNDS = int(os.environ.get("HYBRID_SSM_FUZZ", 60))
TOKENS = [b"\n", b" ", b",", b";", b'"', b"#", b".", b"-", b"0", b"9" * 12, b"1e999", b"nan"]
TOKENS += [b"\0\0\0\0", b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\xff\xfe", b"[", b"!!", b"\t"]


def sound(container, values=samples.SOUND):
    soundfile.write(file := io.BytesIO(), values[:400], 16000, format=container)
    return file.getvalue()


def npz(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


HEAD = np.hstack([samples.POINTS[:, :1] + 50 * np.eye(3), samples.POINTS])
SERIES = "date,at,x,state_1,regime\n" + "".join(
    f"2024-01-0{day},12:00,{-999 if day == 2 else day % 3},0.5,1\n" for day in (1, 2, 3, 5, 6)
)
CALENDAR = "date,at", "year,month,day,hour"
FILES = {
    **samples.ARTICULATION,
    **{name: (content.encode(), {}) for name, content in samples.LABELS.items()},
    **{f"sound.{form}": (sound(form), {}) for form in ("wav", "nist", "flac", "w64", "ogg")},
    "stereo.wav": (sound("wav", np.column_stack([samples.SOUND, -samples.SOUND])), {}),
    "unclosed.wav": (sound("wav")[:40] + bytes(4) + sound("wav")[44:], {}),
    "binary.TextGrid": (samples.binary_textgrid(), {}),
    "microbeam.txy": (samples.microbeam(np.tile(samples.POSITIONS, 3)[:, :16]), {}),
    "dates.csv": (b"day,x\n2024-01-01,1.5\n2024-01-02,-999\n2024-01-03,2.5\n", {}),
    "series_dates.csv": (SERIES.encode(), {}),
    "series_calendar.csv": (re.sub(r"-0|:.*?,", ",", SERIES).replace(*CALENDAR).encode(), {}),
    "head.tsv": (samples.ndi_front(samples.TIMES, HEAD), {"references": [1, 2, 3]}),
    "arrays.npz": (npz(a=samples.npy(samples.TIMES)), {}),
    "config.yaml": (shipped_configs()["inversion_jmls"].read_bytes(), {}),
}


def damaged(content, draw):
    for _ in range(draw.randint(1, 3)):
        # Headers come first, and matter most.
        start = int(len(content) * draw.random() ** draw.choice([1, 4]))
        new = draw.choice([draw.choice(TOKENS), draw.randbytes(1), b""])
        end = start + draw.choice([0, len(new), len(new), len(new), 20, len(content)])
        content = content[:start] + new + content[end:]
    return content


def read(path, settings):
    if path.suffix == ".yaml":
        return read_config(str(path))
    if path.name.startswith("series"):
        return read_run(path)
    return list(describe_file(path, Reading(Articulograph(**settings))))


@pytest.mark.parametrize("name", FILES)
def test_random_damage_gives_clean_errors(name, tmp_path):
    (content, settings), path, draw = FILES[name], tmp_path / name, random.Random(name)
    path.write_bytes(content)
    with warnings.catch_warnings(action="ignore"):
        assert read(path, settings)
    for _ in range(ROUNDS):
        path.write_bytes(damaged(content, draw))
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            read(path, settings)


HUGE_NPY = samples.npy(np.zeros((2, 3))).replace(b"(2, 3), }" + b" " * 9, b"(2000000000, 3), }")
PLAIN_MAT = samples.matlab(compressed=False, ema=np.zeros((5, 3)))
LIES = {
    "frames.ema": samples.est(samples.POSITIONS, order="<").replace(b"es 40", b"es 4000000000"),
    "channels.ema": samples.est(samples.POSITIONS).replace(b"els 6", b"els 6000000000"),
    "header.pos": samples.carstens(8, samples.AG501.replace("00000128", "99999999")),
    "shape.npy": HUGE_NPY,
    "shape.npz": npz(a=HUGE_NPY),
    "shape.mat": PLAIN_MAT.replace(struct.pack("<2i", 5, 3), struct.pack("<2i", 2**30, 3)),
    "size.TextGrid": samples.LABELS["long.TextGrid"].replace("size = 3", "size = 3e9").encode(),
    "binary.TextGrid": samples.binary_textgrid().replace(b"\0\0\0\3", b"\x7f\0\0\3"),
    "sensors.tsv": samples.ndi_front(samples.TIMES[:2], np.ones((2, 500, 3))),
    "count.wav": sound("nist").replace(b"sample_count -i 400", b"sample_count -i 4000000000"),
}


@pytest.mark.parametrize("name", LIES)
def test_a_header_that_claims_too_much_allocates_nothing(name, tmp_path):
    (tmp_path / name).write_bytes(LIES[name])
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=name):
            read(tmp_path / name, {})
        assert tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()


def test_sizes_have_limits_before_and_after_unpacking(tmp_path, monkeypatch):
    for module in (matlab, matrices):
        monkeypatch.setattr(module, "LARGEST_FILE", 10_000)
    with pytest.raises(InputError, match="limit"):
        matlab.parse_matlab(samples.matlab(a=np.zeros(2000)))
    (tmp_path / "a.npz").write_bytes(npz(a=samples.npy(np.zeros(2000))))
    with pytest.raises(InputError, match="limit"):
        read_npz(tmp_path / "a.npz")
    monkeypatch.setattr(text, "LARGEST_TEXT", 10)
    with pytest.raises(InputError, match="limit"):
        text.read_text(tmp_path / "a.npz")
    for name in ("wave.tsv", "front.tsv", "ag500.txt", "microbeam.txy", "one.ctm"):
        (tmp_path / name).write_bytes(FILES[name][0])
        with pytest.raises(InputError, match="limit"):
            read(tmp_path / name, {})


def test_an_archive_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", a=np.array([print], object))
    with pytest.raises(InputError, match="pickled"):
        read_npz(tmp_path / "a.npz")
