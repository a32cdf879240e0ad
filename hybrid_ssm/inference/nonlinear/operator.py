"""The extended filter and smoother through a `Network`, as an operator with native gradients."""

from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.models import PRIOR
from hybrid_ssm.inference.nonlinear.maps import first_order
from hybrid_ssm.inference.nonlinear.model import NonlinearGaussian, infer
from hybrid_ssm.inference.nonlinear.network import Network, native_outputs
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.unimodal.gradients import gradients
from hybrid_ssm.inference.unimodal.kernels import GaussianOperator, Settings
from hybrid_ssm.inference.unimodal.precision import refuse_boundless
from hybrid_ssm.inference.unimodal.recursion import Options
from hybrid_ssm.native.operators import Tensors

PARAMETERS = "F", "u", "Q", "d", "R", "m0", "P0"


def network_pass(
    frames: Frames,
    network: Network,
    p: Tensors,
    which: Tensor,
    angles: tuple[int, ...],
    options: Options,
) -> Posterior:
    """``p`` has the `PARAMETERS`, compact, and ``which (B, T)`` each frame's network."""
    x = {"y": frames.values, "lengths": frames.lengths, "which": which, **p, **network._asdict()}
    x["linear"], x["angles"] = (
        torch.tensor([network.linear]),
        torch.tensor(angles, dtype=torch.long),
    )
    return Posterior.from_kernel(frames, _EXTENDED(x, Settings.of(frames, options)))


def _network(x: Tensors) -> Network:
    return Network(x["first"], x["second"], x["centre"], bool(x["linear"]))


class _Extended(GaussianOperator):
    name = "extended"
    common = (*Network._fields, "angles")
    inputs = ("y", "lengths", "which", *PARAMETERS, *common)

    def forward(self, x: Tensors, settings: Settings) -> Tensors:
        refuse_boundless(x["P0"], x["Q"], x["R"])
        frames, p = settings.frames(x), {}
        for name in PARAMETERS:
            leading = x["y"].shape[: 1 if name in PRIOR else 2]
            p[name] = x[name].double().expand(*leading, *x[name].shape[len(leading) :])
        angles = tuple(x["angles"].tolist())
        return native_outputs(frames, _network(x), p, x["which"], angles, settings.options)

    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors | None:
        if "centre" in wanted:
            return None
        if {"first", "second"} & {*wanted}:  # the kernel finds both or neither
            wanted = [*wanted, "first", "second"]
        which, angles = x["which"].expand(x["y"].shape[:2]), x["angles"]
        arguments: dict[str, Any] = _network(x).kernel_arguments() | {"which": which}
        return gradients(
            x, settings, by, wanted, angles=angles if len(angles) else None, **arguments
        )

    def reference(self, x: Tensors, settings: Settings) -> Tensors:
        first, second, centre, linear = _network(x)
        model = NonlinearGaussian(
            f=x["F"],
            h=Network(first.double(), second.double(), centre.double(), linear).__call__,
            h_inputs=x["which"],
            angles=x["angles"].tolist(),
            **{name: x[name] for name in PARAMETERS[1:]},
        )
        return vars(infer(model, settings.frames(x).widened(), first_order, settings.options))


_EXTENDED = _Extended()
