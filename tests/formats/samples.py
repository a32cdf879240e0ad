"""Small files in each format, all of one recording, written without the package's own writers."""

import io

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
