import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables.htk import parse_htk, read_htk, write_htk

VALUES = np.arange(12.0).reshape(4, 3) - 5


def compressed(order):
    """VALUES as MFCC_E_C_K, with the checksum worked out word by word."""
    scale, bias = np.array([100, 200, 50]), np.array([10, -20, 0])
    body = np.array([scale, bias], f"{order}f4").tobytes()
    body += (VALUES * scale - bias).astype(f"{order}i2").tobytes()
    crc = 0
    for word in np.frombuffer(body, f"{order}u2").tolist():
        crc = (crc * 65536 + word) % 36897
    return struct.pack(f"{order}iihH", 8, 100000, 6, 0x1446) + body + struct.pack(f"{order}H", crc)


def test_writes_the_bytes_that_htk_expects(tmp_path):
    write_htk(tmp_path / "a.htk", VALUES, 0.01, "MFCC_E_0")
    header = struct.pack(">iihH", 4, 100000, 12, 8262)
    assert (tmp_path / "a.htk").read_bytes() == header + VALUES.astype(">f4").tobytes()
    values, period, kind = read_htk(tmp_path / "a.htk")
    assert (values.tolist(), period, kind) == (VALUES.tolist(), 0.01, "MFCC_E_0")


@pytest.mark.parametrize("order", "><")
def test_reads_compressed_files_in_either_byte_order(order):
    values, _, kind = parse_htk(compressed(order))
    assert (values.tolist(), kind) == (VALUES.tolist(), "MFCC_E")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not an HTK"),
        (compressed(">")[:-3], "truncated"),
        (compressed(">")[:-4] + b"\1\2" + compressed(">")[-2:], "checksum"),
        (struct.pack(">iihH", 2**31 - 1, 100000, 32764, 9), "header promises"),
        (struct.pack(">iihHf", 1, 100000, 4, 9, np.nan), "NaN"),
    ],
)
def test_refuses_damaged_files(content, cause):
    with pytest.raises(InputError, match=cause):
        parse_htk(content)


@given(st.integers(0, 61), st.binary(min_size=1, max_size=4))
def test_any_damage_gives_finite_values_or_a_clean_error(place, junk):
    content = compressed(">")
    with contextlib.suppress(InputError):
        damaged = content[:place] + junk + content[place + len(junk) :]
        assert np.isfinite(parse_htk(damaged).values).all()


def test_real_files(data):
    folder = data / "formats/htk"
    values, period, kind = read_htk(folder / "test.wav.fea_htk.1")
    assert (values.shape, period, kind) == ((142, 39), 0.01, "MFCC_D_A_0")
    # HCopy's deltas are the slopes of its statics, which holds only if the columns are right.
    slopes = (2 * (values[4:] - values[:-4]) + values[3:-1] - values[1:-3])[:, :13] / 10
    np.testing.assert_allclose(values[2:-2, 13:26], slopes, atol=1e-4)
    values, period, kind = read_htk(folder / "arctic_a0001.mfcc")
    assert (values.shape, period, kind) == ((2278, 13), 0.002, "MFCC_E")
    for name in ["not-htk.sphinx.mfc", "aligned.mlf", "test.wav", "hcopy1.conf"]:
        with pytest.raises(InputError, match=f"{name}: not an HTK"):
            read_htk(folder / name)
