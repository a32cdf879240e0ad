"""Small files in each format, all of one recording, written without the package's own writers."""

import io
import struct

import numpy as np
from scipy.io import savemat

TIMES = np.arange(40) / 200
COILS = ["tt", "ll"]
CHANNELS = [f"{coil}_{axis}" for coil in COILS for axis in "xyz"]
POSITIONS = np.round(20 + 8 * np.sin(30 * TIMES[:, None] + np.arange(6)), 3)
SOUND = (0.5 * np.sin(np.arange(3200) / 5)).astype(np.float32)
SEGMENTS = [(0.0, 0.05, "sil"), (0.05, 0.125, "ʃ"), (0.125, 0.2, "a:")]


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def est(values, names=CHANNELS, order=None, flags=True, aux=False):
    """ASCII, or binary in the byte order ``<`` or ``>``."""
    header = [("EST_File", "Track"), ("DataType", "binary" if order else "ascii")]
    header += [("NumFrames", len(values)), ("NumChannels", len(names)), ("NumAuxChannels", +aux)]
    header += [("ByteOrder", {"<": "01", ">": "10"}[order])] if order else []
    header += [("BreaksPresent", "false")] * flags
    header += [(), *((f"Channel_{i}", f"{name} ") for i, name in enumerate(names))]
    rows = np.column_stack([TIMES, *[np.ones(len(TIMES))] * flags, values])
    text = lines([*row, *["word"] * aux] for row in rows).encode()
    body = rows.astype(f"{order}f4").tobytes() if order else text
    return lines([*header, ["EST_Header_End"]]).encode() + body


def carstens(sockets, header=""):
    frames = np.zeros((len(TIMES), sockets, 7), "<f4")
    frames[:, :2, :3], frames[:, :2, 3:6] = POSITIONS.reshape(-1, 2, 3), 45
    frames[:, 2] = 7  # a reference coil
    return header.encode().ljust(128 if header else 0, b"\0") + frames.tobytes()


def matlab(compressed=True, **variables):
    savemat(file := io.BytesIO(), variables, do_compression=compressed)
    return b"MATLAB 5.0 MAT-file".ljust(116) + file.getvalue()[116:]  # without the date


def mview(compressed=True):
    def structs(fields, rows):
        return np.array(rows, [(field, object) for field in fields])

    phones = structs(["LABEL", "OFFS"], [(phone, np.array([a, b])) for a, b, phone in SEGMENTS])
    entries = [("AUDIO", 16000, SOUND[:, None], phones)]
    for coil, xyz in zip(COILS, np.hsplit(POSITIONS, 2), strict=True):
        entries.append((coil.upper(), 200, np.hstack([xyz, 90 * xyz]), np.zeros(0)))
    return matlab(compressed, take=structs(["NAME", "SRATE", "SIGNAL", "PHONES"], entries))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def table(header, *columns, separator=","):
    return lines([*header, *np.column_stack(columns)], separator).encode()


def textgrid(short, tiers=("words", "phones")):
    rows = [("xmin", 0), ("xmax", 0.2), ("tiers? <exists>\nsize", len(tiers) + 1)]
    rows += [("class", '"TextTier"'), ("name", '"tones"'), ("xmin", 0), ("xmax", 0.2)]
    rows += [("points: size", 1), ("points [1]:\nnumber", "1e-05"), ("mark", '"say ""2"" "')]
    for index, tier in enumerate(tiers):
        spans = SEGMENTS if index else [(0, 0.2, "shah")]
        rows += [(f"item [{index}]:\nclass", '"IntervalTier"'), ("name", f'"{tier}"')]
        rows += [("xmin", 0), ("xmax", 0.2), ("intervals: size", len(spans))]
        for a, b, phone in spans:
            rows += [("intervals [1]:\nxmin", a), ("xmax", b)]
            rows += [("text", '""' if phone == "sil" else f'"{phone}"')]
    body = lines([value] if short else [key, "=", value] for key, value in rows)
    return f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n{body}'


def scaled(factor):
    return lines((round(a * factor), round(b * factor), phone) for a, b, phone in SEGMENTS)


HTK = scaled(1e7).replace("\n", " -12.5 word\n") + "2000000 2000000 sp\n"
LABELS = {
    "mocha.lab": lines(SEGMENTS),
    "comma.lab": lines(SEGMENTS, ";").replace(".", ","),
    "sheet.lab": "Take 1\nstart,end,phone\n" + lines(SEGMENTS, ","),
    "audacity.lab": lines(SEGMENTS, "\t").replace("sil", ""),
    "cells.lab": "".join(f'"{line}",\n' for line in lines(SEGMENTS).splitlines()),
    "comment.lab": "#\n" + lines(SEGMENTS),
    "festival.lab": "separator ;\nnfields 1\n#\n" + lines((b, 125, p) for _, b, p in SEGMENTS),
    "htk.lab": HTK + "///\n0 2000000 other\n",
    "one.mlf": f'#!MLF!#\n"*/take.rec"\n{HTK}.\n',
    "timit.phn": scaled(16000),
    "long.TextGrid": textgrid(short=False),
    "short.TextGrid": textgrid(short=True),
}

AG501 = "AG50xDATA_V003\n00000128\nNumberOfChannels=8\nSamplingFrequencyHz=200\n"
MNGU0 = [f"{coil}_{axis}" for coil in COILS for axis in ("px", "py", "pz", "ox")]
UPPER = [name.upper() for name in CHANNELS]

# Each with the settings that it needs.
ARTICULATION = {
    "ascii.ema": (est(100 * POSITIONS, aux=True), {}),
    "utf16.ema": (est(100 * POSITIONS).decode().replace("\n", "\r\n").encode("utf-16"), {}),
    "little.ema": (est(100 * POSITIONS, order="<"), {}),
    "big.wrong": (est(100 * POSITIONS, order=">", flags=False), {}),
    "millimetres.ema": (est(POSITIONS, order="<"), {"unit": "mm"}),
    "ag500.pos": (carstens(12), {"names": [*COILS, *(f"ref_{i}" for i in range(10))]}),
    "ag501.pos": (carstens(8, AG501), {"names": [*COILS, *(f"ref_{i}" for i in range(6))]}),
    "mview.mat": (mview(), {}),
    "unpacked.mat": (mview(compressed=False), {}),
    "plain.mat": (matlab(ema=POSITIONS.T, fs=200, note="x"), {"names": CHANNELS}),
    "vectors.mat": (matlab(time=TIMES, **dict(zip(CHANNELS, POSITIONS.T, strict=True))), {}),
    "bare.npy": (npy(POSITIONS / 10), {"unit": "cm", "rate": 200, "names": COILS}),
    "timed.npy": (npy(np.column_stack([TIMES, POSITIONS])), {"names": CHANNELS}),
    "sheet.csv": (table([["Time", *UPPER]], TIMES, POSITIONS), {}),
    "units.tsv": (
        table(
            [["t", *CHANNELS], ["ms", *["cm"] * 6]], 1000 * TIMES, POSITIONS / 10, separator="\t"
        ),
        {},
    ),
    "frames.csv": (table([["frame", *CHANNELS]], np.arange(40), POSITIONS), {"rate": 200}),
}


def ndi_wave(times, points, separator="\t"):
    """NDI's first table, of ``points (N, sensors, 3)`` with NaN where lost."""
    header, rows = ["Wav Time"], [[f"{time:.6f}"] for time in times]
    for k, sensor in enumerate(points.transpose(1, 0, 2)):
        label, gap = f"B5-1-P0{k // 2}-CH{k % 2}", [" "] * (k == 8)
        header += [*gap, label, "Frame", "State", "Q0", "Qx", "Qy", "Qz", "Tx", "Ty", "Tz"]
        for frame, (row, xyz) in enumerate(zip(rows, sensor, strict=True)):
            seen = ["OK", 0.8, 0.6, 0.0, 0.0, *(f"{x:.3f}" for x in xyz)]
            lost = ["Tool Missing", *["-3.697314E28"] * 7]
            row += [*gap, label, 1000 + frame, *(lost if np.isnan(xyz).any() else seen)]
    return lines([header, *rows], separator).encode()


def ndi_front(times, points, numbers=None):
    """NDI's second table."""
    header = ["AudioTime[s]", "MeasId", "WavId"]
    rows = [[f"{time:.6f}", 1000 + frame, 110 * frame] for frame, time in enumerate(times)]
    for k, sensor in enumerate(points.transpose(1, 0, 2)):
        n = numbers[k] if numbers else k + 1
        header += [f"Sensor {n} Id", f"Sensor {n} Status", "X[mm]", "Y[mm]", "Z[mm]"]
        header += ["Q0", "Qx", "Qy", "Qz"]
        for row, xyz in zip(rows, sensor, strict=True):
            seen = ["OK", *(f"{x:.3f}" for x in xyz), 0.8, 0.6, 0.0, 0.0]
            row += [n, *([""] * 8 if np.isnan(xyz).any() else seen)]
    return lines([header, *rows], "\t").encode()


def carstens_text(points, sockets):
    frames = np.zeros((len(points), sockets, 7))
    frames[:, : points.shape[1], :3], frames[:, : points.shape[1], 3:6] = points, [-40, 25, 2]
    frames[np.isnan(frames).any(2)] = 0
    return lines(frames.reshape(len(frames), -1).round(3), "\t").encode()


def microbeam(values):
    """Eight pellets from ``values (N, 16)`` in mm."""
    microns = np.where(np.isnan(values), 1e6, 1000 * values).round().astype(int)
    return lines(np.column_stack([6866 * np.arange(len(values)), microns]), "\t").encode()


POINTS = POSITIONS.reshape(-1, 2, 3)
DERIVED = [f"{name}_{kind}" for kind in ("vel", "acc") for name in CHANNELS]
ARTICULATION |= {
    "wave.tsv": (ndi_wave(TIMES, POINTS), {"names": COILS}),
    "front.tsv": (ndi_front(TIMES, POINTS, [3, 7]), {"names": {3: "tt", "ch7": "LL"}}),
    "ag500.txt": (carstens_text(POINTS, 12), {"names": {1: "tt", 2: "ll"}}),
    "derived.csv": (table([["time", *CHANNELS, *DERIVED]], TIMES, *[POSITIONS] * 3), {}),
}


def binary_textgrid():
    def text(string):
        if string.isascii():
            return struct.pack(">H", len(string)) + string.encode()
        return struct.pack(">HH", 0xFFFF, len(string)) + string.encode("utf-16-be")

    span = struct.pack(">dd", 0, 0.2)
    head = b"ooBinaryFile\x08TextGrid" + span + b"\1\0\0\0\1\x0cIntervalTier" + text("phones")
    entries = (struct.pack(">dd", a, b) + text(phone) for a, b, phone in SEGMENTS)
    return head + span + struct.pack(">I", len(SEGMENTS)) + b"".join(entries)


def full_context(phone):
    return f"x^x-{phone}+hh=iy@1_2/A:0_0_0/B:1-1-2@1-1&1-7#1-4$1-3!0-2;0-4|iy/C:1+1+4/J:13+9-2"


HALVES = [(a, (a + b) / 2, p, 2) for a, b, p in SEGMENTS]
HALVES = sorted(HALVES + [((a + b) / 2, b, p, 3) for a, b, p in SEGMENTS])
LABELS |= {
    "hts.lab": lines((round(a * 1e7), round(b * 1e7), full_context(p)) for a, b, p in SEGMENTS),
    "states.lab": lines(
        (round(a * 1e7), round(b * 1e7), f"{full_context(p)}[{n}]") for a, b, p, n in HALVES
    ),
    "triphones.lab": lines(SEGMENTS).replace("ʃ", "sil-ʃ+a:").replace(" a:", " ʃ-a:"),
    "one.ctm": ";; phones\n" + lines(("take", 1, a, round(b - a, 6), p) for a, b, p in SEGMENTS),
    "talker.TextGrid": textgrid(False, ("ann - words", "ann - phones")),
    "chronological.TextGrid": '"Praat chronological TextGrid text file"\n0 0.2 ! Time domain.\n'
    + '1 ! Number of tiers.\n"IntervalTier" "phones" 0 0.2\n'
    + lines(("! phones:\n1", a, b, f'\n"{p}"') for a, b, p in SEGMENTS),
}
