import shutil
from typing import get_args

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.formats.labels.reader import read_labels
from hybrid_ssm.inference.markov.graphs import align
from hybrid_ssm.tasks.inversion import model as inverter
from hybrid_ssm.tasks.inversion.jmls.phone_system import PhoneJMLS
from hybrid_ssm.tasks.inversion.jmls.system import JMLS, Method
from tests.tasks.inversion.jmls.cases import rmse, trained, truth


@pytest.fixture
def phones(corpus):
    return hs.load(trained("inversion_phones", corpus)[0])


def test_switching_beats_one_system_which_beats_the_mean(corpus):
    names = "inversion_jmls", "inversion_phones", "inversion_glds"
    *switching, single = (trained(name, corpus)[1]["test/nrmse"] for name in names)
    assert max(switching) < 0.9 * single and single < 0.7


def test_every_method_is_a_setting_and_gives_its_own_good_estimate(corpus):
    system = hs.load(trained("inversion_jmls", corpus)[0])
    assert get_args(Method) == system.methods
    positions = truth(corpus)["toy_010"]
    errors = {
        method: rmse(system.invert(corpus / "toy_010.wav", method=method).means, positions)
        for method in system.methods
    }
    assert len(set(errors.values())) == len(errors) == 8
    assert max(errors.values()) < 0.5 * np.nanstd(positions, 0).mean()


def test_phones_find_their_boundaries_from_a_flat_start(corpus, phones):
    hits = []
    for stem in ("toy_010", "toy_020"):
        segments = read_labels(corpus / f"{stem}.lab")
        features = phones.trained.extract_features(corpus / f"{stem}.wav")["features"]
        scores = phones.trained.model.acoustic_scores(phones.feature_scale(torch.tensor(features)))
        modes = phones.trained.spell(segments, len(scores))
        places = align(modes, phones.trained._stay, len(scores), scores.__getitem__) // 2
        # The generated articulators follow their targets some 50 ms late.
        times = phones.front_end.times(len(scores)) - 0.05
        hits += list(places.numpy() == np.searchsorted([each.end for each in segments], times))
    assert np.mean(hits) > 0.75


def test_the_loop_allows_a_phone_to_be_entered_only_at_its_start(phones):
    transition = phones.trained.model.transition
    assert (transition[::2] > 0).sum(1).tolist() == [2] * len(phones.phones)
    assert (transition[1::2, ::2] > 0).all()
    assert (transition[1::2, 1::2] > 0).sum() == len(phones.phones)
    silence = 2 * phones.phones.index("sil")
    assert transition[silence + 1, silence] < 0.2 * transition[silence + 1, :silence:2].max()


def test_the_transcription_matters_and_its_times_do_not(corpus, phones, tmp_path):
    audio, labels = corpus / "toy_010.wav", corpus / "toy_010.lab"
    (tmp_path / "bare.lab").write_text(" ".join(each.phone for each in read_labels(labels)))
    right, bare, wrong = (
        phones.invert(audio, labels=path).means
        for path in (labels, tmp_path / "bare.lab", corpus / "toy_020.lab")
    )
    assert np.array_equal(right, bare)
    positions = truth(corpus)["toy_010"]
    assert rmse(right, positions) < 0.6 * rmse(wrong, positions)
    assert rmse(phones.invert(audio).means, positions) < 1.5 * rmse(right, positions)


def test_long_audio_in_pieces_follows_its_transcription(corpus, phones, tmp_path, monkeypatch):
    stems = [corpus / f"toy_{number:03}" for number in range(1, 7)]
    audio = np.concatenate([read_audio(stem.with_suffix(".wav"), 16000) for stem in stems]), 16000
    said = [each.phone for stem in stems for each in read_labels(stem.with_suffix(".lab"))]
    (tmp_path / "all.lab").write_text("\n".join(said))
    whole = phones.invert(audio, labels=tmp_path / "all.lab")
    monkeypatch.setattr(inverter, "_PIECE", 100)
    monkeypatch.setattr(phones.trained, "overlap", 50)
    pieces = phones.invert(audio, labels=tmp_path / "all.lab")
    assert rmse(pieces.means, whole.means) < 0.02


def test_every_unusable_transcription_is_named_before_training(corpus, command, tmp_path):
    root = shutil.copytree(corpus, tmp_path / "corpus")
    (root / "toy_003.lab").unlink()
    (root / "toy_007.lab").write_text("a i " * 200)
    arguments = "--config=inversion_phones", f"--data.root={root}", f"--out={tmp_path / 'run'}"
    missing, long = command("train", *arguments, fails=True).err.splitlines()
    assert "toy_003.wav: no label file" in missing
    assert "toy_007.lab: its 400 phones of 2 state(s) need 800 frames" in long
    assert not (tmp_path / "run").exists()
    for path in root.glob("*.lab"):
        path.unlink()
    assert "there are no label files" in command("train", *arguments, fails=True).err


@pytest.mark.parametrize(
    "setting",
    [{"alpha": -1}, {"acoustic_weight": 0}, {"derivatives": 3}, {"prune": 1}, {"method": "rts"}],
    ids=str,
)
@pytest.mark.parametrize("system", [JMLS, PhoneJMLS])
def test_a_bad_setting_is_named(system, setting):
    with pytest.raises(hs.InputError, match=f"^{next(iter(setting))}: expected"):
        system(**setting)


def test_an_ensemble_gives_the_moments_of_its_members_mixture(corpus):
    system = hs.load(trained("inversion_jmls", corpus)[0])
    audio, tracks = corpus / "toy_010.wav", []
    together = system.invert(audio)
    for member in system.trained.members:
        system.trained.members = torch.nn.ModuleList([member])
        tracks.append(system.invert(audio))
    assert rmse(tracks[0].means, tracks[1].means) > 0.1
    assert np.allclose(together.means, np.mean([track.means for track in tracks], 0))
    assert together.stds.mean() > np.sqrt(np.mean([track.stds**2 for track in tracks], 0)).mean()
