import numpy as np
import pytest
import torch
from scipy import signal

from hybrid_ssm.tasks.robust_asr.enhancement.speech_prior import SpeechPrior


def fitted(sequences, K, order):
    prior = SpeechPrior(K, sequences[0].shape[1], order, 1.0, 1e-6)
    prior.initialise(sequences, 0)
    for _ in range(3):
        prior.maximise(prior.expect(sequences))
    return prior


def test_recovers_each_components_autoregression_in_the_datas_units():
    random, lags, centres = np.random.default_rng(0), [[1.2, -0.5], [-0.3, 0.4]], [100, 400]
    sequences = [
        torch.from_numpy(
            centre + signal.lfilter([3], [1, -a, -b], random.normal(size=(4000, 2)), 0)
        )
        for (a, b), centre in zip(lags, centres, strict=True)
    ]
    prior = fitted(sequences, 2, 2)
    found = prior.components()
    for k, a, centre in zip(found.mean[:, 0].argsort(), lags, centres, strict=True):
        np.testing.assert_allclose(found.lags[k].T, [a, a], atol=0.05)
        np.testing.assert_allclose(found.drive[k] / (1 - found.lags[k].sum(0)), centre, atol=1)
        np.testing.assert_allclose(found.process_noise[k], 9 * np.eye(2), atol=0.7)
        assert prior.transition[k, k] > 0.99


def test_order_zero_is_the_mixture_itself():
    found = fitted([torch.randn(200, 3).double() * 5 + 2], 3, 0).components()
    torch.testing.assert_close((found.drive, found.process_noise), (found.mean, found.cov))


@pytest.mark.parametrize("frames", [1, 6, 100])
def test_too_few_frames_and_degenerate_channels_leave_it_proper(frames):
    x = torch.randn(frames, 1).double()
    found = fitted([torch.cat([x, x, 0 * x], 1)], 16, 2).components()
    assert all(part.isfinite().all() for part in found)
    assert torch.linalg.eigvalsh(torch.cat([found.cov, found.process_noise])).min() > 0
