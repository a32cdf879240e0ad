import numpy as np
import torch

from hybrid_ssm.features.etsi import ETSI
from hybrid_ssm.inference.gaussian import Gaussian
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation
from tests.tasks.robust_asr.digits import hiss


def observation(front_end):
    matrices = front_end.from_log_power(), 4 / front_end.bins()
    return LogAddObservation(*map(torch.from_numpy, matrices))


def test_predicts_the_features_of_a_sum_for_both_kinds_of_spectrum():
    for front_end in (ETSI(), ETSI(spectrum="power")):
        a, b, both = (
            torch.from_numpy(front_end(x).mean(0)) for x in (hiss(0), hiss(1), hiss(0) + hiss(1))
        )
        gap = observation(front_end)(a, b) - both
        # Adding magnitudes as if they were powers would be 3 dB out.
        assert abs(front_end.decibels(gap.numpy()[None])).max() < 0.4


def test_the_louder_signal_masks_the_other():
    add, quiet = observation(ETSI()), torch.randn(14).double()
    loud = torch.randn(14).double() + 2000 * add.from_bands.sum(1)
    torch.testing.assert_close(add(loud, quiet), loud)
    torch.testing.assert_close(add(quiet, loud), loud)


def test_the_taylor_series_has_the_slopes_of_autograd():
    add, (speech, noise) = observation(ETSI()), torch.randn(2, 14).double()
    belief = Gaussian(noise + 0.1, torch.rand(14).double().diag())
    F, G = torch.autograd.functional.jacobian(add, (speech, noise))
    matrix, offset, cov = add.linearise(speech, noise, belief)
    torch.testing.assert_close(matrix, F)
    torch.testing.assert_close(F @ speech + offset, add(speech, noise) + G @ (belief.mean - noise))
    torch.testing.assert_close(cov, G @ belief.cov @ G.T + add.expand(speech, noise)[1])


def test_the_phase_term_explains_much_of_the_real_error():
    front_end = ETSI(spectrum="power")
    add = observation(front_end)
    a, b, both = (torch.from_numpy(front_end(x)) for x in (hiss(0), hiss(1), hiss(0) + hiss(1)))
    ratio = (both - add(a, b)).var(0) / add.expand(a, b)[1].mean(0).diagonal()
    # The rest comes from the detail that 13 cepstra lose, and from the overlap of the bands.
    assert 1 < np.median(ratio) < 2.5
