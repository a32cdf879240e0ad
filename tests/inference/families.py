"""Every filter and smoother, as a function of a linear model with 3 states and 2 channels."""

from functools import partial

import pytest

import hybrid_ssm as hs
from tests.inference.linear.test_gallery import through_a_network
from tests.inference.test_every_filter import restated


def _method(name, restate, **fixed):
    return lambda model, y, *rest, **more: getattr(hs, name)(
        restate(model), y, *rest, **fixed, **more
    )


def _same(model):
    return model


FUNCTIONS = {}
for kind in ("filter", "smoother"):
    for backend in ("torch", "native"):
        for family in ("kalman", "imm", "gpb2", "extended", "unscented"):
            FUNCTIONS[f"{family}_{kind}-{backend}"] = _method(
                f"{family}_{kind}", partial(restated, family=family), backend=backend
            )
        FUNCTIONS[f"kalman_{kind}-roots-{backend}"] = _method(
            f"kalman_{kind}", _same, backend=backend, square_root=True
        )
        FUNCTIONS[f"decomposition_{kind}-{backend}"] = _method(
            f"decomposition_{kind}", _same, backend=backend, blocks=[(3, 2)]
        )
    FUNCTIONS[f"network_{kind}"] = _method(f"extended_{kind}", through_a_network, backend="native")
FUNCTIONS["iterated_smoother"] = _method(
    "extended_smoother", partial(restated, family="extended"), iterations=2
)

CELLS = {
    "kalman": hs.nn.KalmanCell,
    "extended": lambda model, **more: hs.nn.ExtendedKalmanCell(restated(model, "extended"), **more),
    "unscented": lambda model, **more: hs.nn.UnscentedKalmanCell(
        restated(model, "unscented"), **more
    ),
    "imm": lambda model, **more: hs.nn.IMMCell(restated(model, "imm"), **more),
}

every_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
every_cell = pytest.mark.parametrize("make_cell", CELLS.values(), ids=CELLS)
