import numpy as np
import pytest
import soundfile
import torch

from hybrid_ssm import InputError
from hybrid_ssm.data.batches import collate
from hybrid_ssm.data.ema import MochaDataModule
from hybrid_ssm.features.degradation import Degradation
from hybrid_ssm.features.self_supervised import SelfSupervised
from tests.tiny.inversion_hybrid_ssl import ENCODER


def heard(data, seed, rows=slice(None), key="features"):
    data.degrade(batch := collate(data.splits["train"][rows]), seed)
    parts = zip(batch["name"], batch[key], batch["lengths"], strict=True)
    return {name: values[:length] for name, values, length in parts}


def test_a_share_is_degraded_afresh_whatever_the_batch(corpus):
    data = MochaDataModule(corpus, degradation=Degradation(share=0.5))
    clean, first, second = heard(MochaDataModule(corpus), [0]), heard(data, [0]), heard(data, [1])
    changed = [name for name in clean if not torch.equal(first[name], clean[name])]
    assert 4 <= len(changed) <= 12
    assert not any(torch.equal(first[name], second[name]) for name in changed)
    assert all(torch.equal(x, first[name]) for name, x in heard(data, [0], slice(5, 9)).items())


def test_an_encoder_hears_only_so_many_copies(corpus):
    pytest.importorskip("transformers")
    ssl = SelfSupervised(str(ENCODER), (1,))
    data = MochaDataModule(corpus, ssl=ssl, degradation=Degradation(share=1, copies=2))
    copies = [heard(data, [seed], slice(1), "embedding").popitem()[1] for seed in range(8)]
    clean = data.splits["train"][0]["embedding"].tobytes()
    assert len({copy.numpy().tobytes() for copy in copies} - {clean}) == 2


def test_the_user_s_noises_are_heard(corpus, tmp_path):
    versions = []
    for hertz in (500, 3000):
        soundfile.write(tmp_path / "whine.wav", np.sin(np.arange(9000) * hertz / 2546) / 2, 16000)
        data = MochaDataModule(corpus, degradation=Degradation(share=1, noises=tmp_path))
        versions.append(torch.cat(list(heard(data, [0]).values())))
    assert not torch.equal(*versions)


def test_a_folder_without_noise_is_refused_before_training(corpus, tmp_path):
    how = Degradation(share=0.5, noises=tmp_path)
    with pytest.raises(InputError, match="has no audio file"):
        MochaDataModule(corpus, degradation=how).setup("fit")
    soundfile.write(tmp_path / "quiet.wav", np.zeros(9000), 16000)
    with pytest.raises(InputError, match=r"quiet\.wav: .*silen"):
        MochaDataModule(corpus, degradation=how).setup("fit")
