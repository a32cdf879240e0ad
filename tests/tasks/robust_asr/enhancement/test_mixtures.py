"""The made-up mixtures, and the network that learns from them."""

import numpy as np
import pytest
import torch

from hybrid_ssm.features.etsi import STANDARD
from hybrid_ssm.features.mixing import mix
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from hybrid_ssm.tasks.robust_asr.enhancement.mixtures import Mixtures, voices
from hybrid_ssm.tasks.robust_asr.enhancement.network import NoiseNetwork
from tests.tasks.robust_asr.digits import hiss, speak

OBSERVATION = LogAddObservation(
    *map(torch.from_numpy, (STANDARD.from_log_power(), 4 / STANDARD.bins()))
)


def powers(samples):
    return torch.from_numpy(STANDARD(samples)) @ OBSERVATION.to_bands.T


def test_a_peak_moves_either_way_by_three_bands_at_most():
    peak = 30 * torch.exp(-(((torch.arange(24.0) - 13) / 3) ** 2))
    assert set(voices(peak[None], 200)[:, 0].argmax(1).tolist()) == set(range(10, 17))


@pytest.mark.parametrize("hertz", [400, 3000])
def test_the_bands_shares_add_up_to_the_energy_of_any_spectrum(hertz):
    white = np.random.default_rng(0).normal(0, 0.01, 8000)
    spectrum = np.fft.rfft(white) * (1 + 10 * np.exp(-(((np.arange(4001) - hertz) / 500) ** 2)))
    flat, peaked = (powers(x).mean(0) for x in (white, np.fft.irfft(spectrum)))
    shares = torch.from_numpy(STANDARD.log_shares())
    rise = (peaked[:23] + shares).logsumexp(0) - (flat[:23] + shares).logsumexp(0)
    assert abs(rise - (peaked[23] - flat[23])) < 0.3


def test_the_network_learns_to_remove_a_noise_that_was_mixed_as_audio():
    speech = [powers(speak(words, seed=seed)) for seed, words in enumerate(["12O", "O21", "211"])]
    mixtures = Mixtures(speech, OBSERVATION, torch.from_numpy(STANDARD.log_shares()))
    clean = speak("2O1", seed=50)
    network, noisy = NoiseNetwork(OBSERVATION), powers(mix(clean, hiss(), 10, filtered=True))

    def error():
        added = network(noisy[None])[0][0] @ OBSERVATION.to_bands.T
        return (noisy - added - powers(clean)).square().mean().sqrt()

    before = error()
    network.fit(mixtures, 80)
    assert error() < before / 2
    torch.testing.assert_close(network(noisy[None] + 5), network(noisy[None]), atol=1e-3, rtol=1e-3)
