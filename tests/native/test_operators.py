"""The kernels under torch.func, torch.compile, torch.export and autocast."""

from dataclasses import replace

import pytest
import torch
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian

import hybrid_ssm as hs
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.innovations import Diagnostics
from hybrid_ssm.inference.unimodal.kernels import Settings
from hybrid_ssm.inference.unimodal.recursion import Options
from tests.inference.oracle import close, covariance, randn, random_model, with_gaps


class Loss(torch.nn.Module):
    def __init__(self, backend="native"):
        super().__init__()
        torch.manual_seed(1)
        self.model, self.backend = random_model(), backend

    def forward(self, F, R, y, lengths=None):
        model = replace(self.model, F=F, R=R)
        post = hs.kalman_smoother(model, y, lengths, backend=self.backend)
        return post.log_likelihood.sum() + post.means.square().sum() + post.variances.sum()


def arguments(*leading):
    return 0.5 * randn(*leading, 3, 3), covariance(*leading, size=2), randn(*leading, 2, 4, 2)


def with_gradients(function, *given):
    leaves = [each.clone().requires_grad_() for each in given[:3]]
    value = function(*leaves, *given[3:])
    return value.detach(), *torch.autograd.grad(value, leaves)


def same(actual, expected):
    for a, b in zip(actual, expected, strict=True):
        close(a, b, 1e-8)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("dims", [(0, 0, 0), (0, None, None), (None, None, 0)])
def test_vmap_of_grad_is_a_loop(backend, dims, gaps):
    F, R, y = arguments(3)
    stacks = [F, R, with_gaps(y) if gaps else y]
    stacks = [
        each if dim == 0 else each[:1].expand_as(each)
        for each, dim in zip(stacks, dims, strict=True)
    ]
    given = [each if dim == 0 else each[0] for each, dim in zip(stacks, dims, strict=True)]
    gradients, values = torch.vmap(torch.func.grad_and_value(Loss(backend), (0, 1, 2)), dims)(
        *given
    )
    loop = [with_gradients(Loss("torch"), *each) for each in zip(*stacks, strict=True)]
    same((values, *gradients), map(torch.stack, zip(*loop, strict=True)))


def test_backward_through_vmap_over_lengths():
    given = *arguments(2), torch.tensor([[4, 2], [1, 3]])
    mapped = with_gradients(lambda *x: torch.vmap(Loss())(*x).sum(), *given)
    loop = with_gradients(lambda *x: sum(map(Loss("torch"), *x)), *given)
    same(mapped, loop)


def test_vmap_still_refuses_a_bad_covariance():
    F, R, y = arguments(3)
    R[1] *= -1
    with pytest.raises(hs.InputError, match=r"R: expected a covariance.* at \[1\]"):
        torch.vmap(Loss())(F, R, y)


def test_second_and_forward_mode_derivatives_come_from_torch():
    F, R, y = arguments()
    expected = torch.autograd.functional.hessian(lambda F: Loss("torch")(F, R, y), F)
    close(torch.func.hessian(Loss(None))(F, R, y), expected, 1e-8)
    close(torch.func.jacrev(torch.func.grad(Loss()))(F, R, y), expected, 1e-8)
    close(torch.autograd.functional.hessian(lambda F: Loss()(F, R, y), F), expected, 1e-8)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(Loss(None)(forward_ad.make_dual(F, F), R, y)).tangent
    close(slope, (with_gradients(Loss(), F, R, y)[1] * F).sum(), 1e-8)


def test_jacobians_in_every_way():
    model, y = random_model(), randn(2, 3, 2)

    def means(F, backend="native"):
        return hs.kalman_smoother(replace(model, F=F), y, backend=backend).means

    expected = jacobian(lambda F: means(F, "torch"), model.F)
    close(torch.func.jacrev(means)(model.F), expected, 1e-8)
    close(jacobian(means, model.F, vectorize=True), expected, 1e-8)


def test_compile_makes_one_graph_that_checks_its_arguments():
    compiled = torch.compile(Loss(), fullgraph=torch.__version__ >= "2.13", backend="aot_eager")
    for lengths in ([4, 4], [2, 3]):
        F, R, y = arguments()
        given = F, R, with_gaps(y), torch.tensor(lengths)
        same(with_gradients(compiled, *given), with_gradients(Loss("torch"), *given))
    with pytest.raises(hs.InputError, match="lengths: expected whole numbers from 1 to 4"):
        with_gradients(compiled, F, R, y, torch.tensor([4, 5]))


def test_an_exported_program_takes_other_lengths_and_gaps():
    sizes = None, None, {1: torch.export.Dim("frames", min=2)}
    program = torch.export.export(Loss(), arguments(), dynamic_shapes=sizes).module()
    given = *arguments()[:2], with_gaps(randn(2, 7, 2))
    same(with_gradients(program, *given), with_gradients(Loss("torch"), *given))
    with pytest.raises(hs.InputError, match="R: expected a covariance"):
        program(given[0], -given[1], given[2])


@pytest.mark.filterwarnings("ignore:.*jit.trace.*deprecated", "ignore::torch.jit.TracerWarning")
def test_jit_trace_is_refused(backend):
    with pytest.raises(hs.InputError, match="cannot record"):
        torch.jit.trace(Loss(backend), arguments())


def test_autocast_leaves_the_kernel_its_precision():
    given = [each.float() for each in arguments()]
    with torch.autocast("cpu"):
        inside = with_gradients(Loss(), *given)
    same(inside, with_gradients(Loss(), *given))


@pytest.mark.parametrize("leading", [(), (2, 4)])
def test_opcheck(leading):
    frames = Frames.read(randn(2, 4, 2), None)
    options = Options(True, lag_one=True, diagnostics=Diagnostics(bool(leading)))
    floats = [frames.values, *random_model(leading=leading).compact(frames).values()]
    y, *p = (each.clone().requires_grad_() for each in floats)
    given = [y, frames.lengths, *p], *Settings.of(frames, options)
    torch.library.opcheck(torch.ops.hybrid_ssm.kalman.default, given)
