from pathlib import Path

import numpy as np
import pytest
import soundfile

from hybrid_ssm.data.aurora2.datamodule import Aurora2DataModule
from hybrid_ssm.data.aurora2.layout import find_utterances, transcript
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.etsi import STANDARD
from hybrid_ssm.formats.tables.htk import write_htk
from tests.tasks.robust_asr.digits import hiss, speak, write_digits, write_raw


def names(datamodule):
    return {split: [item["name"] for item in items] for split, items in datamodule.splits.items()}


def test_the_real_names_give_their_transcripts(data):
    lines = (data / "formats/aurora2/aurora.testa.N1_SNR5.batch").read_text().splitlines()
    assert len(lines) == 1001
    for path, *words in map(str.split, lines):
        assert transcript(Path(path).stem) == words


@pytest.mark.parametrize(
    ("stem", "words"),
    [
        ("FAK_3Z82A", "three zero eight two"),
        ("mah_oob", "oh oh"),
        ("A_1O", "one oh"),
        ("take_03", ""),
    ],
)
def test_transcripts(stem, words):
    assert transcript(stem) == words.split()


@pytest.mark.parametrize(
    ("path", "root", "name"),
    [
        ("speechdata/train/clean/FAC_1A.08", "", "train/clean/FAC_1A"),
        ("SPEECHDATA/TRAIN/MULTI/CLEAN3/FAC_1A.08", "", "train/clean3/FAC_1A"),
        ("train/n2_snr15/fac_1a.WAV", "", "train/N2_SNR15/FAC_1A"),
        ("cd2/TESTB/N4_SNR-5/FAC_1A.mfc", "", "testb/N4_SNR-5/FAC_1A"),
        ("testc/N1_SNR0/FAC_1A.08", "testc", "testc/N1_SNR0/FAC_1A"),
        ("testc/N1_SNR0/FAC_1A.08", "testc/N1_SNR0", "testc/N1_SNR0/FAC_1A"),
        ("mine/ann/take 1.flac", "mine", "train/clean/ann/take 1"),
    ],
)
def test_layouts(tmp_path, path, root, name):
    write_raw(tmp_path / path, np.zeros(1))
    assert [utterance.name for utterance in find_utterances(tmp_path / root)] == [name]


def test_every_form_of_a_file_gives_the_same_features(tmp_path):
    samples = np.round(speak("1") * 32767) / 32767
    features = STANDARD(samples * 32767 / 32768)
    write_raw(tmp_path / "A_1A.08", samples, ">")
    write_raw(tmp_path / "B_1A.08", samples, "<")
    soundfile.write(tmp_path / "C_1A.wav", np.round(samples * 32767).astype("i2"), 8000)
    write_htk(tmp_path / "D_1A.mfc", features, 0.01, "MFCC_E_0")
    write_htk(tmp_path / "A_1A.mfc", 2 * features, 0.01, "MFCC_E_0")  # the audio wins
    items = Aurora2DataModule(tmp_path, held_out=0).splits["train"]
    assert len(items) == 4
    for item in items:
        np.testing.assert_allclose(item["features"], features, atol=1e-4)


def test_splits(tmp_path):
    write_digits(tmp_path)
    for folder in ("multi/clean1", "multi/N1_SNR5"):
        for stem in ("M00_1A", "M01_2A"):
            write_raw(tmp_path / f"train/{folder}/{stem}.08", speak("1"))
    clean = Aurora2DataModule(tmp_path)
    assert [len(part) for part in names(clean).values()] == [7, 1, 4]
    assert clean.describe()["words"] == ["one", "two", "oh"]
    noisy, twin = clean.splits["test"][0], clean.splits["test"][2]
    assert (noisy["part"], noisy["noise"], noisy["snr"], twin["snr"]) == ("testa", "N1", 10, None)
    assert np.array_equal(noisy["clean"], twin["features"])

    multi = names(Aurora2DataModule(tmp_path, "multi", test="testa/clean1/*", val="M01*"))
    assert multi == {
        "train": ["train/N1_SNR5/M00_1A", "train/clean1/M00_1A"],
        "val": ["train/N1_SNR5/M01_2A", "train/clean1/M01_2A"],
        "test": ["testa/clean1/FAK_1O2A", "testa/clean1/FAK_22A"],
    }
    held = names(Aurora2DataModule(tmp_path, test="M03*", held_out=0))
    assert held["test"] == ["train/clean/M03_12A"]
    assert len(held["train"]) == 7


def test_noise_is_mixed_into_the_validation_strings_only(tmp_path):
    write_raw(tmp_path / "noise/fan.08", hiss())
    root, noise = write_digits(tmp_path / "digits"), tmp_path / "noise"
    datamodule = Aurora2DataModule(root, val="M03*", noise=noise, snrs=(20, 0))
    _, faint, loud = datamodule.splits["val"]
    assert (faint["name"], loud["words"]) == ("val/fan_SNR20/M03_12A", ["one", "two"])
    in_pause = (loud["features"] - faint["features"])[:15, -1].mean()
    assert in_pause == pytest.approx(np.log(100), abs=0.2)
    assert all(item["snr"] is None for item in datamodule.splits["train"])


def test_one_error_names_every_bad_file(tmp_path):
    write_raw(tmp_path / "A_1A.08", np.zeros(4000))
    write_raw(tmp_path / "A_2A.08", hiss()[:50])
    with pytest.raises(InputError) as error:
        Aurora2DataModule(tmp_path, held_out=0).setup("fit")
    lines = str(error.value).splitlines()
    causes = ["A_1A.08: it holds only digital", "A_2A.08: the audio is shorter"]
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))


def test_missing_and_doubled_parts_are_named(tmp_path):
    with pytest.raises(InputError, match="train/multi"):
        Aurora2DataModule(write_digits(tmp_path / "a"), "multi").setup("fit")
    write_digits(tmp_path / "b")
    with pytest.raises(InputError, match="the same utterance as"):
        Aurora2DataModule(tmp_path).setup("fit")
