"""A Gaussian belief about a module's weights, and the Kalman filter's steps on it."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.gaussian import diagonal, eye_like, symmetrize
from hybrid_ssm.learning.weights import Weights
from hybrid_ssm.settings import require, suggestion

Blocks = Literal["full", "unit"]

ROWS = 64  # the values that one step conditions on: it costs their cube
_MOST_FULL = 12_000  # weights: 1.2 GB of covariance, and five times that while it forgets
_WIDEST = 256  # weights in a unit's block, so that memory grows only as their number
_HELD = 1 << 21  # elements of the blocks that are worked on together
_PRIOR = 12.0  # a weight's variance over its tensor's mean square: 4 / inputs for a new layer


class WeightFilter(nn.Module):
    """The mean of the belief is the module's weights; its covariance is block-diagonal.

    Attributes:
        prior: ``(N,)``, the weights' variances before any data.
        noise: ``(m,)``, the variance of each channel's noise.
        innovation_variance: ``(m,)``, that of its recent errors, the weights' uncertainty included.
            The updates take this for the noise, and so distrust a linearisation that fits badly.
        count: ``(m,)``, the values that each channel has had.
    """

    prior: Tensor
    noise: Tensor
    innovation_variance: Tensor
    count: Tensor
    age: Tensor  # samples since a stream's belief last forgot

    def __init__(
        self,
        network: nn.Module,
        blocks: Blocks,
        prior_variance: float | Mapping[str, float] | None,
        memory: float | None,
    ) -> None:
        super().__init__()
        require(isinstance(network, nn.Module), "network", "a torch.nn.Module", network)
        require(blocks in ("full", "unit"), "blocks", "'full' or 'unit'", blocks)
        require(memory is None or memory >= 1, "memory", "a number of samples", memory)
        self.network, self.weights = network, Weights(network)
        self.blocks, self.memory = blocks, memory
        N = sum(self.weights.sizes)
        require(N > 0, "network", "some weights that require a gradient", N)
        if blocks == "full" and N > _MOST_FULL:
            raise InputError(
                f"the full covariance of {N:,} weights takes {8e-9 * N * N:.1f} GB, and the limit "
                f'is {_MOST_FULL:,} weights: pass blocks="unit", or freeze some'
            )
        self.register_buffer("prior", _prior(self.weights, prior_variance))
        self.layout = [torch.arange(N)[None]]
        if blocks == "unit":
            parts = (part for layer in self.weights.units() for part in layer.split(_WIDEST, 1))
            self.layout = [
                some for part in parts for some in part.split(_HELD // part.shape[1] ** 2)
            ]
        for i, indices in enumerate(self.layout):
            self.register_buffer(f"covariance{i}", self.prior[indices].diag_embed())
        self.register_buffer("age", self.prior.new_zeros(()))
        for name in ("noise", "innovation_variance", "count"):
            self.register_buffer(name, self.prior.new_zeros(0))

    def variances(self) -> dict[str, Tensor]:
        """The variance of each weight, by its parameter's name and in its shape."""
        joined = torch.empty_like(self.prior)
        for indices, P in self._blocks():
            joined[indices] = diagonal(P)
        parts = zip(self.weights.names, joined.split(self.weights.sizes), strict=True)
        return {name: part.view_as(self.network.get_parameter(name)) for name, part in parts}

    def forget(self, kept: float = 0.1) -> None:
        """Keep this share of what the data have told, so that they can be used again.

        The weights stay, and ``P^-1`` becomes ``kept P^-1 + (1 - kept) prior^-1``. So, unlike a
        multiple of ``P``, it stays below the prior in directions that the data never excite.
        """
        require(0 < kept <= 1, "kept", "a share above 0", kept)
        for indices, P in self._blocks():
            std = self.prior[indices].sqrt()[..., None].clamp(min=1e-150)
            C = P.div_(std).div_(std.mT)
            C = torch.linalg.solve(torch.lerp(C, eye_like(C), kept), C)
            P.copy_(symmetrize(C)).mul_(std).mul_(std.mT)

    def _blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Sets of blocks of one width: their weights ``(G, w)`` and covariances ``(G, w, w)``."""
        return ((each, getattr(self, f"covariance{i}")) for i, each in enumerate(self.layout))

    def _project(self, J: Tensor) -> tuple[list[Tensor], Tensor]:
        """For ``J (r, N)``: ``J P (r, G w)`` in each set of blocks, and ``J P J' (r, r)``."""
        products, total = [], J.new_zeros(len(J), len(J))
        for indices, P in self._blocks():
            own = J[:, None] if self.blocks == "full" else J[:, indices]
            products.append((own.transpose(0, 1) @ P.mT).transpose(0, 1).flatten(1))
            total.addmm_(products[-1], own.flatten(1).T)
        return products, total

    def _condition(self, J: Tensor, errors: Tensor, noise: Tensor | None = None) -> Tensor:
        """Update the covariance, and return the weights' change ``(N,)``.

        ``errors (k, m)`` are NaN where missing, and ``J (k, m, N)`` is the outputs' Jacobian. The
        ``noise (m,)`` is learned unless it is given. With one block this is the usual update, and
        with several that of Puskorius and Feldkamp (1991)::

            L L' = R + sum_g J_g P_g J_g'        W_g = L^-1 J_g P_g
            change_g = W_g' L^-1 errors          P_g <- P_g - W_g' W_g
        """
        seen = ~errors.isnan()
        J, errors = J if seen.all() else J.where(seen[..., None], 0), errors.nan_to_num()
        products, S = self._project(J := J.flatten(0, 1))
        self._learn_noise(errors.square(), diagonal(S).view_as(errors), seen.sum(0))
        if noise is not None:
            self.noise.copy_(noise)
        R = (self.innovation_variance if noise is None else noise).repeat(len(errors))
        # Below this the covariance would lose its digits, as it does on targets without noise.
        R = R.maximum(1e-11 * (J.square() @ self.prior))
        L, failed = torch.linalg.cholesky_ex(S + R.where(R > 0, 1).diag())
        if failed:
            raise NumericalError("the weights' covariance broke down: lower prior_variance")
        whiten = torch.linalg.solve_triangular(L, eye_like(L), upper=False)
        change, white = torch.empty_like(self.prior), whiten @ errors.flatten()
        for (indices, P), JP in zip(self._blocks(), products, strict=True):
            W = (whiten @ JP).view(-1, *indices.shape)
            change[indices] = torch.tensordot(white, W, 1)
            P.baddbmm_(W.permute(1, 2, 0), W.transpose(0, 1), alpha=-1)
        # Forgetting is dear, so it is done seldom.
        if self.memory and self.age.add_(len(errors)) > self.memory / 4:
            self.forget(float((-self.age / self.memory).exp().clamp(min=1e-6)))
            self.age.zero_()
        return change

    def _learn_noise(self, squares: Tensor, explained: Tensor, counts: Tensor) -> None:
        """Follow squared errors ``(k, m)``, of whose variance the weights' is ``explained``."""
        if not len(self.count):
            zeros = squares.new_zeros(3, len(counts))
            self.count, self.noise, self.innovation_variance = map(torch.clone, zeros)
        self.count += counts
        # At first the errors fall fast, and the average has to follow. Later it has to be precise.
        window = (self.count / 20).clamp(max=self.memory or 2000).clamp(min=48).minimum(self.count)
        window, R = window.maximum(counts).clamp(min=1), self.innovation_variance
        R += (squares.sum(0) - counts * R) / window
        own = (squares * R / (R + explained)).nansum(0)
        self.noise += (own - counts * self.noise) / window

    def _apply(self, *arguments: Any, **options: Any) -> "WeightFilter":
        # The belief follows the network to a device, but stays in float64.
        belief = dict(self.named_buffers(recurse=False))
        super()._apply(*arguments, **options)
        for name, value in belief.items():
            setattr(self, name, value.to(getattr(self, name).device))
        return self

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        # The number of channels is known only from the first batch.
        for name, buffer in self.named_buffers(recurse=False):
            if not buffer.numel() and prefix + name in state:
                setattr(self, name, state[prefix + name].to(buffer, copy=True))
        super()._load_from_state_dict(state, prefix, *others)


def _prior(weights: Weights, given: float | Mapping[str, float] | None) -> Tensor:
    """``(N,)``: the variances ``given`` for all weights or by name, or else by their sizes."""
    named = given if isinstance(given, Mapping) else dict.fromkeys(weights.names, given)
    for name, value in named.items():
        if name not in weights.names:
            raise InputError(f"prior_variance: no {name!r}; {suggestion(name, weights.names)}")
        require(value is None or value > 0, "prior_variance", "a variance above 0", value)
    chosen = weights.join(named.get(name) or 0 for name in weights.names)
    return chosen.where(chosen > 0, _PRIOR * weights.mean_squares())
