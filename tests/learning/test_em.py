import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.learning import em


def run(step, iterations=5, **options):
    """EM on a number, whose log-likelihood is greatest at 0."""

    def expect(x):
        return {"log_likelihood": torch.tensor(-x * x).double(), "frames": torch.tensor(1)}

    return em.iterate(8.0, expect, lambda x, _: step(x), iterations, **options)


def test_it_stops_at_the_count_or_at_the_tolerance():
    model, history = run(lambda x: x / 2)
    assert model == 0.25 and history.tolist() == [-64, -16, -4, -1, -0.25]
    model, history = run(lambda x: x / 2, 50, tolerance=5)
    assert model == 1 and history.tolist() == [-64, -16, -4, -1]


def test_a_fall_is_reported_once_if_the_steps_are_exact():
    with pytest.warns(UserWarning, match="fell from -1 to -4") as caught:
        run(lambda x: x % 7 + (x < 8))
    assert len(caught) == 1
    run(lambda x: x % 7 + (x < 8), exact=False)


def test_a_learner_that_did_not_learn_says_so():
    with pytest.warns(UserWarning, match="learned nothing.*-64"):
        run(lambda x: x)
    with pytest.raises(hs.NumericalError, match="iteration 1: the log-likelihood is nan"):
        run(lambda x: x * torch.nan)
