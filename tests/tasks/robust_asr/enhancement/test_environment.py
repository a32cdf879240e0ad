import pytest
import torch

from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.tasks.robust_asr.enhancement.environment import (
    NoisySpeech,
    first_channel,
    first_noise,
)
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation

EYE = torch.eye(3).double()
ADD = LogAddObservation(EYE, torch.full((3,), 1e-3).double())
SPEECH = Gaussian(EYE.new_tensor([[-9, -9, -9], [7, 1, 6], [0, 8, 1]]), 0.1 * EYE.repeat(3, 1, 1))
NOISE = Gaussian(EYE.new_tensor([1, 2, 0]), EYE.new_tensor([0.1, 0.2, 0.05]).diag())
CHANNEL = EYE.new_tensor([1, -0.7, 0.5])


def learn(noise, noise_prior, channel, channel_prior):
    speech = SPEECH.mean.repeat(1000, 1) + 0.1**0.5 * torch.randn(3000, 3)
    y = ADD(speech + CHANNEL, NOISE.mean + torch.randn(3000, 3).double() @ NOISE.cov.sqrt())
    for _ in range(12):
        heard = NoisySpeech(ADD, SPEECH, noise, channel)
        probs = heard.log_densities(y).softmax(1)
        noise, (channel, _) = heard.maximise(y, probs, noise_prior, channel_prior)
    return noise, channel


def test_recovers_noise_and_channel_from_a_poor_start():
    start = Gaussian(NOISE.mean - 1, EYE)
    noise, channel = learn(start, start, 0 * CHANNEL, first_channel(ADD))
    torch.testing.assert_close(noise.mean, NOISE.mean, atol=0.05, rtol=0)
    torch.testing.assert_close(noise.cov, NOISE.cov, atol=0.04, rtol=0)
    torch.testing.assert_close(channel, CHANNEL, atol=0.05, rtol=0)


def test_what_has_no_prior_stays():
    noise, channel = learn(NOISE, None, 0 * CHANNEL, first_channel(ADD))
    assert all(map(torch.equal, noise, NOISE))
    assert channel.tolist() == pytest.approx(CHANNEL.tolist(), abs=0.05)
    assert torch.equal(learn(NOISE, NOISE, CHANNEL, None)[1], CHANNEL)


def test_one_frame_of_noise_gives_a_proper_guess():
    assert torch.linalg.eigvalsh(first_noise(ADD, NOISE.mean[None]).cov).min() > 0.01
