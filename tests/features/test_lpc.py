import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from hybrid_ssm.features import lpc


def test_the_residual_of_one_predictor_is_a_plain_filter():
    samples, predictor = np.random.default_rng(0).normal(size=23), [0.5, -0.2, 0.1, 0.3, 0.2, -0.4]
    errors = lpc.residual(samples, np.tile(predictor, (5, 1)), 5)
    assert_allclose(errors.ravel()[:23], signal.lfilter([1, *-np.array(predictor)], [1], samples))


def test_correlations_are_those_of_the_process_and_white_in_silence():
    samples = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=90_000))
    r = lpc.correlations(np.pad(samples, (0, 800)), 8000, 80, 3, 1e-5)
    assert_allclose(r[:-10].mean(0), 0.6 ** np.arange(4), atol=0.02)
    assert r[-1].tolist() == [1, 0, 0, 0]


def test_windows_are_centred_on_their_frames():
    samples = np.zeros(801)
    samples[240:320] = 1
    level = lpc.loudness(samples, 8000, 80)
    assert (len(level), level.argmax()) == (11, 3)
    assert level[2] == pytest.approx(level[4])
