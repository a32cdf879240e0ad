"""Every function under torch.vmap, torch.compile and torch.export: it is right, or it refuses."""

from dataclasses import replace

import pytest
import torch

import hybrid_ssm as hs
from tests.inference.oracle import close, randn, random_model

A, START = torch.tensor([[0.9, 0.1], [0.3, 0.7]]).double(), torch.tensor([0.4, 0.6]).double()


class Call(torch.nn.Module):
    """One function's result, from a scale for the dynamics and the observations."""

    def __init__(self, name):
        super().__init__()
        torch.manual_seed(1)
        self.name, self.h = name, hs.nn.MLPObservation(3, 2, 4)
        self.linear, self.modes = random_model(), random_model(modes=(2,))

    def forward(self, scale, y):
        function, p = getattr(hs, self.name), self.linear
        if self.name.startswith("kalman"):
            return function(replace(p, F=scale * p.F), y).means
        if self.name.startswith(("extended", "unscented")):
            return function(
                hs.NonlinearGaussian(scale * p.F, p.Q, self.h, p.R, p.m0, p.P0), y
            ).means
        if self.name.startswith(("imm", "gpb2")):
            modes = replace(self.modes, F=scale * self.modes.F)
            return function(hs.Switching(modes, A, START), y).means
        return function(scale * y, A, START).log_likelihood


OPERATORS = [
    *("kalman_filter", "kalman_smoother"),
    *("imm_filter", "imm_smoother", "gpb2_filter", "forward_backward", "viterbi"),
]
EVERY = [*OPERATORS, "extended_filter", "unscented_smoother"]


def arguments(*leading):
    return 0.5 + 0.1 * randn(*leading, 1), randn(*leading, 2, 4, 2)


@pytest.mark.parametrize("name", EVERY)
def test_vmap_over_models_is_a_loop(name):
    call, given = Call(name), arguments(3)
    close(torch.vmap(call)(*given), torch.stack([*map(call, *given)]))


@pytest.mark.parametrize("name", EVERY)
def test_an_exported_program_is_not_frozen(name):
    call, given = Call(name), arguments()
    close(torch.export.export(call, arguments()).module()(*given), call(*given))


@pytest.mark.parametrize("name", EVERY)
def test_compile_breaks_the_graph_only_to_record_a_function(name):
    torch.compiler.reset()
    call, (scale, y) = Call(name), arguments()
    whole = name in OPERATORS and torch.__version__ >= "2.13"
    compiled = torch.compile(call, fullgraph=whole, backend="aot_eager")
    results = [each(scale.requires_grad_(), y) for each in (compiled, call)]
    close(*results)
    close(*(torch.autograd.grad(each.square().sum(), scale)[0] for each in results))


def test_a_learner_refuses_vmap():
    start = random_model()
    with pytest.raises(hs.InputError, match="fit_linear cannot run under"):
        torch.vmap(lambda y: hs.fit_linear(start, y).model.F)(randn(2, 1, 9, 2))
