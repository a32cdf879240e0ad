import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.errors import InputError
from hybrid_ssm.features import self_supervised
from hybrid_ssm.features.pretrained import Encoder, load_encoder
from hybrid_ssm.features.self_supervised import Embedding, SelfSupervised
from hybrid_ssm.formats.audio.reader import read_audio
from tests.tiny._hybrid import write_speech_model

transformers = pytest.importorskip("transformers")

SAMPLES = np.random.default_rng(0).normal(size=8000).astype(np.float32)
SAMPLES = (SAMPLES - SAMPLES.mean()) / SAMPLES.std()
TIMES = 0.0125 + 0.02 * np.arange(24)  # the model's own frames


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("model")
    write_speech_model(path)
    return str(path)


@pytest.mark.parametrize(
    ("family", "settings"),
    [("Wav2Vec2", {}), ("Wav2Vec2", {"do_stable_layer_norm": True}), ("Hubert", {}), ("WavLM", {})],
)
def test_the_cut_model_gives_the_layers_of_the_whole(family, settings, tmp_path, capfd):
    whole = write_speech_model(tmp_path, family, **settings)
    with torch.no_grad():
        states = whole(torch.from_numpy(SAMPLES)[None], output_hidden_states=True).hidden_states
    capfd.readouterr()
    source = SelfSupervised(str(tmp_path), (1, 2))
    features = Embedding(source, 0.01 * SAMPLES + 0.3, TIMES)[:]
    np.testing.assert_allclose(features, torch.stack(states[1:3], 2)[0], atol=3e-3)
    assert len(source.encoders()[0][0].network.encoder.layers) == 2
    assert capfd.readouterr() == ("", "")


def test_other_times_are_interpolated(folder):
    source = SelfSupervised(folder, (2,))
    own = Embedding(source, SAMPLES, TIMES)[:].astype(float)
    between = Embedding(source, SAMPLES, np.array([0, TIMES[3] + 0.005, 9]))[:]
    np.testing.assert_allclose(between, [own[0], 0.75 * own[3] + 0.25 * own[4], own[-1]], atol=3e-3)


def test_long_audio_is_heard_in_windows_whatever_the_slice(folder, monkeypatch):
    monkeypatch.setattr(self_supervised, "_WINDOW", 6)
    monkeypatch.setattr(self_supervised, "_OVERLAP", 2)
    source, heard = SelfSupervised(folder, (1,)), []
    network = source.encoders()[0][0].network
    hook = network.register_forward_pre_hook(lambda _, x: heard.append(x[0].shape[1]))
    embedding = Embedding(source, SAMPLES, TIMES + 0.003)
    whole = embedding[:]
    hook.remove()
    assert whole.shape == (24, 1, 8) and max(heard) == 9 * 320 + 400
    np.testing.assert_array_equal(embedding[5:13], whole[5:13])


def write_whisper(folder):
    sizes = {"attention_heads": 2, "ffn_dim": 8, "layers": 3}
    sizes = {f"{part}_{k}": v for part in ("encoder", "decoder") for k, v in sizes.items()}
    model = transformers.WhisperModel(transformers.WhisperConfig(d_model=8, **sizes))
    model.save_pretrained(folder)
    return model


@pytest.mark.parametrize("write", [write_whisper, write_speech_model])
def test_the_mark_changes_with_every_weight_that_the_features_do(write, tmp_path):
    write(tmp_path)
    encoder = load_encoder(str(tmp_path), 2)
    features, mark, heard = encoder.states(SAMPLES, [2]), encoder.mark, []
    for name, weights in encoder.network.state_dict().items():
        before = weights.clone()
        weights.copy_(torch.randn_like(weights))
        if not np.array_equal(encoder.states(SAMPLES, [2]), features):
            assert Encoder.mark.func(encoder) != mark, name
            heard.append(name)
        weights.copy_(before)
    assert any("0." in name and "q_proj" in name for name in heard)


@pytest.mark.parametrize(("layer", "same"), [(0, False), (2, True)])
def test_fine_tuned_attention_makes_another_encoder_if_it_is_in_use(layer, same, tmp_path):
    model = write_whisper(tmp_path / "base")
    model.encoder.layers[layer].self_attn.v_proj.weight.data *= -1
    model.save_pretrained(tmp_path / "tuned")
    base, tuned = (SelfSupervised(str(tmp_path / n), (2,)).describe() for n in ("base", "tuned"))
    assert (base["mark"] == tuned["mark"]) == same


def test_a_stored_run_with_the_older_mark_still_refuses_other_weights(tmp_path, monkeypatch):
    run = Path(__file__).parents[1] / "released/format_1/inversion_hybrid_ssl"
    system = hs.load(run / "last.ckpt")
    write_speech_model(tmp_path / "encoder", seed=1)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="other weights"):
        system.invert(run / "inputs/toy_001.wav")


def test_models_that_cannot_serve_are_named(folder, tmp_path, monkeypatch):
    transformers.BertConfig().save_pretrained(tmp_path / "bert")
    transformers.Wav2Vec2Config().save_pretrained(tmp_path / "bare")
    for model, layers, cause in [
        (folder, (4,), "it has 3 layers"),
        (tmp_path / "gone", (1,), "no such folder"),
        (tmp_path / "bert", (1,), "a bert model"),
        (tmp_path / "bare", (1,), "cannot load"),
    ]:
        with pytest.raises(InputError, match=cause) as error:
            SelfSupervised(str(model), layers).describe()
        assert str(error.value).startswith(str(model)) and "\n" not in str(error.value)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match="need transformers"):
        SelfSupervised(str(tmp_path)).describe()


def test_the_real_model_gives_like_features_to_neighbouring_frames(data):
    samples = read_audio(data / "arctic/arctic_a0001.wav", 16000)[:32000]
    source = SelfSupervised("facebook/wav2vec2-base-960h", (2,))
    features = Embedding(source, samples, 0.0125 + 0.02 * np.arange(99))[:]
    assert features.shape == (99, 1, 768)
    similarity = np.corrcoef(features[:, 0] - features[:, 0].mean(0, dtype=float))
    assert similarity.diagonal(1).mean() > 0.3 > similarity.diagonal(20).mean()
