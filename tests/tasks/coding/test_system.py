from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import linalg, signal

from hybrid_ssm.data.audio.datamodule import AudioDataModule
from hybrid_ssm.errors import InputError
from hybrid_ssm.features.lpc import per_sample
from hybrid_ssm.tasks.coding import message
from hybrid_ssm.tasks.coding.system import CELP, DPCM, Vocoder
from hybrid_ssm.tasks.coding.vocoder import pulse_train
from tests.tasks.coding.cases import (
    DECODERS,
    as_batch,
    at_lag,
    path_posteriors,
    snr,
    speech,
    trained,
)

CODERS = [DPCM, CELP, Vocoder]
SAMPLES, VOICED = speech(seed=100, sounds=14)


@cache
def coder(kind):
    return trained(kind(modes=8, order=6, **{"codewords": 32} if kind is CELP else {}))


def small(kind, **settings):
    """Three modes, frames of four samples, and a message of seven."""
    system = kind(modes=3, order=2, frame=0.001, **settings)
    system.build({"rate": 4000})
    codec = system.trained
    codec.bank.predictors += torch.tensor([[1.2, -0.6], [-0.5, -0.3], [0.3, 0.2]])
    codec.bank.transition = torch.rand(3, 3).double().softmax(1)
    codec.bank.levels = codec.bank.levels[[2, 0, 1]]
    if kind is CELP:
        codec.codebook.initialise(0)
        codec.codebook.transition = (2 * torch.randn(3, 3)).double().softmax(1)
    return codec, codec.encode((torch.randn(7).numpy(), 4000))


def assert_sums_over_paths(codec, received, decoder, drives, **options):
    """``drives (K, N)`` is each mode's excitation, worked out apart from the coder."""
    paths, posteriors = path_posteriors(codec.bank.chain(received.channel_noise), received.levels)
    a, r = codec.bank.predictors.numpy(), np.zeros((len(paths), 9))
    for t, modes in enumerate(paths.T):
        drive = np.broadcast_to(drives, (3, 8))[modes, t]
        r[:, t + 2] = a[modes, 0] * r[:, t + 1] + a[modes, 1] * r[:, t] + drive
    expected = at_lag(posteriors @ r[:, 2:], 2 if decoder == "smoother" else 0) + received.offset
    decoded = codec.decode(received, decoder, lag=2 / 4000, **options)
    assert_allclose(decoded, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("decoder", DECODERS[1:])
@pytest.mark.parametrize("noise", [0, 0.6])
def test_dpcm_equals_the_sum_over_all_paths(decoder, noise):
    codec, sent = small(DPCM, excitation_order=1)
    codec.correlation[1] = 0.7
    received = sent.through(0.8, noise)
    z, cov = received.excitation.numpy(), linalg.toeplitz(0.7 ** np.arange(8))
    seen = range(1, 9) if decoder == "filter" else [8] * 8
    v = [
        cov[t, :n] @ np.linalg.solve(cov[:n, :n] + noise**2 * np.eye(n), z[:n])
        for t, n in enumerate(seen)
    ]
    assert_sums_over_paths(codec, received, decoder, v * sent.side["gains"].numpy().repeat(4))


@pytest.mark.parametrize("decoder", DECODERS[1:])
@pytest.mark.parametrize(("noise", "viterbi"), [(0, False), (0.9, False), (0.9, True)])
def test_celp_equals_the_sum_over_all_paths_of_modes_and_codewords(decoder, noise, viterbi):
    codec, sent = small(CELP, codewords=3)
    # The search has no past to draw on in so short a message.
    sent.side["feedbacks"][:], sent.side["delays"][:] = 0.5, 9
    received = sent.through(0.8, noise)
    paths, posteriors = path_posteriors(codec.codebook.chain(noise or 0.01), received.excitation)
    if viterbi:
        posteriors = np.eye(len(paths))[[posteriors[-1].argmax()] * 4]
    elif decoder == "smoother":
        posteriors = posteriors[[-1] * 4]
    codewords = np.einsum("sp,psn->sn", posteriors, codec.codebook.vectors.numpy()[paths])
    drives = (sent.side["gains"].numpy()[:, None] * codewords).ravel()
    assert_sums_over_paths(codec, received, decoder, drives, viterbi=viterbi)


@pytest.mark.parametrize("decoder", DECODERS[1:])
def test_the_vocoder_equals_the_sum_over_all_paths(decoder):
    codec, sent = small(Vocoder)
    gains, periods = sent.side["gains"].numpy(), sent.side["periods"].numpy()
    p = pulse_train(periods, 4000, 4) * per_sample(gains, 4)
    G = codec.gains()[:, 1:].numpy()
    assert (G > 0).ravel().tolist() == [False, True, True]
    assert_sums_over_paths(codec, sent.through(0.8), decoder, G * p, mean_only=True)


@pytest.mark.parametrize("decoder", DECODERS)
def test_dpcm_returns_the_input_over_a_clean_channel(decoder):
    codec = coder(DPCM)
    assert_allclose(codec.decode(codec.encode((SAMPLES, 8000)), decoder), SAMPLES, atol=1e-12)


@pytest.mark.parametrize("kind", CODERS)
def test_each_decoder_comes_closer_to_the_clean_channels_output(kind):
    codec = coder(kind)
    sent = codec.encode((SAMPLES, 8000))
    clean, noisy = codec.decode(sent), [sent.through(1.5, seed=seed) for seed in range(8)]
    outputs = [np.array([codec.decode(each, decoder) for each in noisy]) for decoder in DECODERS]
    assert (np.diff([snr(decoded, np.tile(clean, (8, 1))) for decoded in outputs]) > 0).all()


def test_celp_follows_the_waveform_and_gains_by_training():
    codecs = coder(CELP), trained(CELP(modes=8, order=6, codewords=32), epochs=0)
    after, before = (snr(c.decode(c.encode((SAMPLES, 8000))), SAMPLES) for c in codecs)
    assert after > max(6, before + 0.5)


def test_the_vocoders_mean_is_silent_in_unvoiced_speech_and_its_output_is_not():
    codec = coder(Vocoder)
    sent = codec.encode((SAMPLES, 8000))
    hiss = signal.convolve(VOICED, np.ones(500), "same", "direct") == 0
    assert codec.decode(sent)[hiss].std() == pytest.approx(SAMPLES[hiss].std(), rel=0.2)
    assert codec.decode(sent, mean_only=True)[hiss].std() < 0.01 * SAMPLES[hiss].std()


HARD = {
    "silence": np.zeros(900),
    "constant": np.full(900, 0.5),
    "clipped": (30 * SAMPLES[:2000]).clip(-1, 1),
    "click": np.eye(900)[450],
    "half silence": np.pad(SAMPLES[:1000], 1000),
    "faint": 1e-20 * SAMPLES[:2000],
    "loud": 1e5 * SAMPLES[:2000],
    **{f"{length} samples": SAMPLES[500 : 500 + length] for length in (1, 2, 79, 81)},
}


@pytest.mark.parametrize("kind", CODERS)
@pytest.mark.parametrize("name", HARD)
def test_hard_signals_keep_their_length_and_do_not_blow_up(kind, name):
    codec, samples = coder(kind), HARD[name].astype(np.float32)
    sent = codec.encode((samples, 8000))
    received = sent.through(2, 0 if kind is Vocoder else 0.5)
    for decoder in DECODERS:
        decoded = codec.decode(received, decoder, chain=codec.estimate_channel(received))
        assert decoded.shape == samples.shape
        assert np.linalg.norm(decoded) <= 4 * np.linalg.norm(samples.astype(float))


@pytest.mark.parametrize("kind", CODERS)
@pytest.mark.parametrize("scale", [1e-3, 1])
def test_the_output_has_the_level_of_the_input(kind, scale):
    codec = coder(kind)
    decoded = codec.decode(codec.encode((scale * SAMPLES, 8000)).through(1))
    assert decoded.std() == pytest.approx(scale * SAMPLES.std(), rel=0.12)


def test_noise_follows_the_seed_and_each_channel_has_its_own():
    sent = coder(DPCM).encode((SAMPLES, 8000))
    first, again, other = sent.through(2), sent.through(2, 0.5), sent.through(2, seed=1)
    assert first.levels.equal(again.levels)
    assert not first.levels.equal(other.levels)
    assert first.excitation.equal(sent.excitation)
    assert (first.levels - sent.levels).std() == pytest.approx(2, rel=0.03)
    assert sent.levels.equal(sent.levels.round())


def test_a_second_pass_through_the_channel_draws_its_own_noise():
    sent = coder(DPCM).encode((SAMPLES, 8000))
    twice = sent.through(1, 1).through(1, 1)
    assert (twice.levels - sent.levels).std() == pytest.approx(twice.channel_noise, rel=0.03)
    assert (twice.excitation - sent.excitation).std() == pytest.approx(2**0.5, rel=0.03)


def test_a_receiver_that_learns_its_channel_copes_with_shifted_levels():
    codec = coder(DPCM)
    received = codec.encode((SAMPLES, 8000)).through(0.5)
    received.levels.add_(0.4)
    chain = codec.estimate_channel(received)
    assert chain.noise == pytest.approx(0.5, abs=0.02)
    informed, unaware = (snr(codec.decode(received, chain=c), SAMPLES) for c in (chain, None))
    assert informed > unaware + 3


@pytest.mark.parametrize("kind", [DPCM, CELP])
def test_pieces_leave_no_seams(kind, monkeypatch):
    codec = coder(kind)
    audio = np.tile(SAMPLES, 2), 8000
    whole = codec.decode(codec.encode(audio).through(1, 0.5))
    monkeypatch.setattr(message, "_NUMBERS", 1)
    assert_allclose(codec.decode(codec.encode(audio).through(1, 0.5)), whole, atol=1e-10)


def test_a_cautious_encoder_suffers_less_from_the_channel(monkeypatch):
    codec, errors = coder(DPCM), []
    for caution in (0, 1):
        monkeypatch.setattr(codec, "caution", caution)
        sent = codec.encode((SAMPLES, 8000))
        outputs = [codec.decode(sent.through(1, seed=seed), "filter") for seed in range(10)]
        errors.append(np.square(outputs - SAMPLES).sum())
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("kind", CODERS)
def test_statistics_do_not_depend_on_the_batch(kind):
    codec, utterances = coder(kind), [SAMPLES[:1], SAMPLES[:700], SAMPLES[3000:6000]]
    alone = [codec.expect([samples]) for samples in utterances]
    for name, value in codec.expect(utterances).items():
        assert_allclose(value, sum(part[name] for part in alone), atol=1e-9)


def test_a_silent_corpus_is_refused():
    codec = DPCM()
    codec.build({"rate": 8000})
    with pytest.raises(InputError, match="only silence"):
        codec.initialise([as_batch([np.zeros(500, np.float32)])])


def test_on_real_speech_the_filter_beats_the_plug_in_and_the_smoother_beats_both(data):
    splits, codec = AudioDataModule(data / "arctic").splits, DPCM()
    batch = as_batch([item["features"] for item in splits["train"][::2]])
    codec.build({"rate": 8000})
    codec.initialise([batch])
    for _ in range(2):
        codec.maximise(codec.expect(batch))
    samples = np.concatenate([item["features"] for item in splits["test"]])
    received = codec.encode((samples, 8000)).through(1)
    gains = np.diff([snr(codec.decode(received, decoder), samples) for decoder in DECODERS])
    assert (gains >= [3, 1]).all()
