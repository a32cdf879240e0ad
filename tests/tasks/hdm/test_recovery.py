import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.tasks.hdm.recovery import deviations

RANDOM = np.random.default_rng(0)
Z0 = np.array([100.0, 700, 1700])
TRUE = {"phi": RANDOM.uniform(0.5, 1, (9, 3)), "targets": RANDOM.uniform(200, 3000, (9, 3))}


def test_a_deviation_is_the_mean_error_in_percent():
    found = deviations(TRUE["phi"] * [1.03, 1, 0.97], TRUE["targets"] * 1.1, Z0, TRUE, align=False)
    assert found == pytest.approx({"phi_deviation": 2, "target_deviation": 10})


@given(
    order=st.permutations(range(3)),
    scales=st.tuples(*[st.floats(0.1, 5) | st.floats(-5, -0.1)] * 3),
    given=st.sampled_from([["phi"], ["targets"], ["phi", "targets"]]),
)
def test_aligning_undoes_any_order_and_scale(order, scales, given):
    targets = Z0 + (TRUE["targets"] - Z0)[:, order] * scales
    found = deviations(TRUE["phi"][:, order], targets, Z0, {k: TRUE[k] for k in given}, align=True)
    assert list(found.values()) == pytest.approx([0] * len(given), abs=1e-9)


def test_aligning_does_not_undo_a_shift():
    assert deviations(TRUE["phi"], TRUE["targets"] + 300, Z0, TRUE, True)["target_deviation"] > 5
