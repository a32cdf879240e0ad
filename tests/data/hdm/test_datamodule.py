import shutil

import numpy as np
import pytest

from hybrid_ssm import InputError
from hybrid_ssm.data.hdm.datamodule import HDMDataModule
from hybrid_ssm.data.hdm.tokens import generate_tokens, read_tokens
from hybrid_ssm.formats.labels.reader import read_labels


def residuals(tokens):
    """What the true parameters leave of the observations, by the model's two equations."""
    starts, states = set(np.cumsum(tokens["lengths"]) - tokens["lengths"]), []
    for frame, j in enumerate(tokens["phones"]):
        z, phi = tokens["z0"] if frame in starts else states[-1], tokens["true_phi"][j]
        states.append(phi * z + (1 - phi) * tokens["true_targets"][j])
    sums = (states - tokens["centre"]) @ tokens["true_w1"].T + tokens["true_b1"]
    clean = 1.72 * np.tanh(2 / 3 * sums) @ tokens["true_w2"].T + tokens["true_b2"]
    return tokens["observations"] - clean


def test_generated_tokens_follow_the_papers_set_up_and_their_seed():
    tokens = generate_tokens(64, seed=3)
    assert tokens["true_phi"].shape == (31, 3) and tokens["true_phi"].min() >= 0.5
    assert abs(len(tokens["observations"]) / 64 - 18 * 12) < 15
    assert residuals(tokens).var() == pytest.approx(0.0625, rel=0.02)
    first = {seed: generate_tokens(1, seed)["observations"][:50] for seed in (3, 4)}
    assert np.array_equal(first[3], tokens["observations"][:50])
    assert not np.allclose(first[3], first[4])


def test_the_sample_file_follows_the_same_equations(data):
    assert residuals(read_tokens(data / "hdm.npz")).var() == pytest.approx(0.0625, rel=0.02)


def test_a_token_file_needs_no_truth_and_is_all_for_training(tmp_path):
    np.savez(tmp_path / "a.npz", **{k: v for k, v in generate_tokens(9, 0).items() if "_" not in k})
    data = HDMDataModule(tmp_path / "a.npz")
    assert [len(items) for items in data.splits.values()] == [9, 0, 0]
    assert data.describe()["true"] == {} and len(data.phones) == 31


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.pop("lengths"), r"lacks the array\(s\) lengths"),
        (lambda t: t.pop("true_b1"), r"lacks the array\(s\) true_b1"),
        (lambda t: t.update(z0=np.zeros(2)), r"centre: expected the shape \(2\), got \(3,\)"),
        (lambda t: t["phones"].put(5, 31), r"phones: expected whole numbers from 0 to 30, got 31"),
        (lambda t: t["lengths"].put(0, 1), "lengths add up to"),
        (lambda t: t["observations"].put(13, np.inf), r"observations: .* got inf at \[1, 1\]"),
        (lambda t: t["true_phi"].put(0, 1.2), "true_phi: expected values from 0 to 1"),
        (lambda t: t.update(z0=np.array(list("abc"))), "z0: expected numbers"),
    ],
)
def test_a_bad_token_file_is_named_with_its_fault(tmp_path, change, message):
    tokens = generate_tokens(2, 0)
    change(tokens)
    np.savez(tmp_path / "bad.npz", **tokens)
    with pytest.raises(InputError, match=f"bad.npz: .*{message}"):
        read_tokens(tmp_path / "bad.npz")


@pytest.fixture
def folder(corpus, tmp_path):
    for path in corpus.glob("toy_00[1-4].*"):
        shutil.copy(path, tmp_path)
    return tmp_path


def test_frames_get_the_phone_at_their_centre_and_are_missing_outside_the_labels(folder):
    (folder / "toy_001.lab").write_text("0.1 0.3 a\n0.3 0.5 i\n")
    data = HDMDataModule(folder, held_out=0)
    item = data.splits["train"][0]
    labelled = np.flatnonzero(~np.isnan(item["features"][:, 0]))
    assert labelled.tolist() == list(range(9, 49))  # the first centre is at 12.5 ms
    assert [data.phones[j] for j in item["phones"][labelled]] == ["a"] * 20 + ["i"] * 20


def test_every_bad_label_file_is_named_at_once(folder):
    (folder / "toy_001.lab").write_text("0 0.5 a\n0.5 9 i\n")
    (folder / "toy_002.lab").write_text("0 0.5 qq\n")
    (folder / "toy_003.lab").write_text("a i " * 200)
    with pytest.raises(InputError) as error:
        HDMDataModule(folder).split()
    overrun, unknown, crowded = str(error.value).splitlines()
    assert "toy_001.lab: the labels run to 9.00 s" in overrun
    assert "toy_002.lab: unknown phone 'qq'" in unknown
    assert "toy_003.lab: its 400 phones do not fit" in crowded


def test_new_phones_can_be_allowed_and_boundaries_ignored(folder):
    (folder / "toy_002.lab").write_text("0 0.5 qq\n")
    data = HDMDataModule(folder, held_out=0, new_phones=True, boundaries=False)
    item = data.splits["train"][0]
    said = [segment.phone for segment in read_labels(folder / "toy_001.lab")]
    assert "qq" in data.phones and (item["phones"] == -1).all()
    assert [data.phones[number - 1] for number in item["transcription"]] == said
