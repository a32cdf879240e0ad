import pickle
from dataclasses import dataclass

import pytest
import torch

import hybrid_ssm as hs
from hybrid_ssm.learning import em


def run(step, iterations=5, **options):
    """EM on a number, whose log-likelihood is greatest at 0."""

    def expect(x):
        return {"log_likelihood": torch.tensor(-x * x).double(), "frames": torch.tensor(1)}

    return em.iterate(8.0, expect, lambda x, _: step(x), iterations, **options)


@dataclass
class Point:
    x: torch.Tensor


def climb(step, height, **options):
    def expect(point):
        return {"log_likelihood": height(point.x), "frames": torch.tensor(1)}

    start = Point(torch.tensor([8.0, 3.0]).double())
    return em.iterate(start, expect, lambda point, _: Point(step(point.x)), None, **options)


def test_a_count_gives_that_many_plain_steps():
    model, history = fit = run(lambda x: x / 2)
    assert model == 0.25 and history.tolist() == [-64, -16, -4, -1, -0.25] and not fit.converged
    fit = pickle.loads(pickle.dumps(run(lambda x: x / 2, 50)))
    assert len(fit.log_likelihoods) == 50 and fit.converged


def test_without_a_count_slow_steps_are_extrapolated_to_their_end():
    rates = torch.tensor([0.9999, 0.9]).double()  # plain steps would need 100,000
    fit = climb(lambda x: rates * x, lambda x: -x @ x)
    assert fit.converged and fit.model.x.abs().max() < 1e-4 and len(fit.log_likelihoods) < 60
    assert (fit.log_likelihoods.diff() >= 0).all()


def test_a_leap_out_of_the_valid_models_is_taken_back():
    def height(x):
        if (x < 1).any():
            raise hs.NumericalError("singular")
        return -x @ x

    fit = climb(lambda x: (0.9 * x).clamp(min=1), height)
    assert fit.converged and fit.model.x.tolist() == [1, 1]


def test_a_likelihood_that_keeps_rising_is_reported(monkeypatch):
    monkeypatch.setattr(em, "MOST_ITERATIONS", 30)
    with pytest.warns(UserWarning, match="not converged: the last 10 of 30 iterations gained 20"):
        assert not climb(lambda x: x + 1, torch.sum).converged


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
