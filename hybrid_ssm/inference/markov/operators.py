"""The compiled forward-backward and Viterbi passes as torch operators."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.logarithms import log_adjoint
from hybrid_ssm.inference.markov.recursion import FAILURE, best_path, sum_paths
from hybrid_ssm.native.operators import Layout, Operator, Tensors, blank


class NoSettings(NamedTuple):
    """These operators take tensors alone."""


class ChainOperator(Operator):
    """A pass through a hidden Markov model, by the kernel of the same name."""

    inputs = ("log_emissions", "lengths", "transition", "initial", "final")
    Settings = NoSettings

    def forward(self, x: Tensors, settings: Any) -> Tensors:
        """The outputs, by the kernel."""
        outputs = blank(self.layout(x, settings))
        native.run(self.name, FAILURE, **x, **outputs)
        return outputs


class _ForwardBackward(ChainOperator):
    name = "forward_backward"
    kept = ("probs", "counts")

    def layout(self, x: Tensors, settings: Any) -> Layout:
        B, T, K = x["log_emissions"].shape
        shapes = {"probs": (B, T, K), "counts": (B, K, K), "log_likelihood": (B,)}
        return {name: (shape, torch.float64) for name, shape in shapes.items()}

    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors:
        by_frame = "transition" in wanted and x["transition"].shape[1] > 1
        if by.keys() == {"log_likelihood"} and not by_frame:
            # Fisher's identity: the gradient by a log-weight is its expected number of uses.
            scale = by["log_likelihood"][:, None, None]
            return _by_inputs(x, scale * x["probs"], (scale * x["counts"])[:, None], wanted)
        by_emissions, by_steps = native.zeros(*x["probs"].shape), _blank_steps(x, wanted)
        arrays = {f"by_{name}": value for name, value in by.items()}
        outputs = {"by_log_emissions": by_emissions, "by_log_transition": by_steps}
        native.run("forward_backward_gradient", FAILURE, **x, **arrays, **outputs)
        return _by_inputs(x, by_emissions, by_steps, wanted)

    def reference(self, x: Tensors, settings: Any) -> Tensors:
        return sum_paths(_frames(x), x)


class _Viterbi(ChainOperator):
    name = "viterbi"
    kept = ("path",)

    def layout(self, x: Tensors, settings: Any) -> Layout:
        B, T, _ = x["log_emissions"].shape
        return {"path": ((B, T), torch.int64), "log_likelihood": ((B,), torch.float64)}

    def backward(self, x: Tensors, settings: Any, by: Tensors, wanted: list[str]) -> Tensors:
        path, scale = x["path"], by["log_likelihood"][:, None] * _frames(x).valid
        by_emissions = native.zeros(*x["log_emissions"].shape)
        by_emissions.scatter_(2, path[..., None], scale[..., None])
        by_steps = _blank_steps(x, wanted)
        if by_steps is not None:
            b, t = torch.arange(len(path))[:, None], torch.arange(1, path.shape[1])
            used = b, t % by_steps.shape[1], path[:, :-1], path[:, 1:]
            by_steps.index_put_(used, scale[:, 1:], accumulate=True)
        return _by_inputs(x, by_emissions, by_steps, wanted)

    def reference(self, x: Tensors, settings: Any) -> Tensors:
        return best_path(_frames(x), x)


def _frames(x: Tensors) -> Frames:
    return Frames(x["log_emissions"], x["lengths"], ragged=True, complete=False)


def _blank_steps(x: Tensors, wanted: list[str]) -> Tensor | None:
    """Room for each sequence's gradient by the log-transitions, if that is wanted."""
    shape = len(x["lengths"]), *x["transition"].shape[1:]
    return native.zeros(*shape) if "transition" in wanted else None


def _by_inputs(
    x: Tensors, by_emissions: Tensor, by_steps: Tensor | None, wanted: list[str]
) -> Tensors:
    """All gradients, from those by the log-emissions and by the log-transitions.

    The initial and final weights multiply the emissions of the first and of the last frame.
    """
    found = {"log_emissions": by_emissions}
    if by_steps is not None:
        found["transition"] = log_adjoint(by_steps, x["transition"])
    if "initial" in wanted:
        found["initial"] = log_adjoint(by_emissions[:, 0], x["initial"])
    if "final" in wanted:
        last = by_emissions[torch.arange(len(by_emissions)), x["lengths"] - 1]
        found["final"] = log_adjoint(last, x["final"])
    return found


FORWARD_BACKWARD, VITERBI = _ForwardBackward(), _Viterbi()
