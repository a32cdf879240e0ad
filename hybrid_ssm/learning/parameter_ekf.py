"""Training any module by the extended Kalman filter, whose state is the module's weights."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.arguments import as_tensor
from hybrid_ssm.inference.gaussian import diagonal
from hybrid_ssm.learning.weight_filter import ROWS, Blocks, WeightFilter
from hybrid_ssm.settings import require

_FIRST = 4  # targets of a channel that it takes to tell their scale


class ParameterEKF(WeightFilter):
    """Learns ``target = network(input) + N(0, R)``, after Singhal and Wu (1989).

    Its ``state_dict`` holds the network and the belief about it. Parameters that require no
    gradient when it is made stay as they are.

    Args:
        network: any module. The last dimension of its output is the channels.
        blocks: ``"unit"`` keeps only the covariances within each unit, for large networks.
        noise: the variance of the targets' noise, or one for each channel; by default learned.
        prior_variance: that of the weights at the start, or of some by their names. By default it
            goes by their sizes, and the output layer is brought to the targets' mean and scale.
        memory: for a stream that drifts, the number of samples in which the past fades to 1/e.
    """

    moments: Tensor  # (3, 2, m): the count, mean and variance of the first targets and outputs
    head: Tensor  # (m, N): the output layer's prior, for targets of unit variance

    def __init__(
        self,
        network: nn.Module,
        blocks: Blocks = "full",
        *,
        noise: Any = None,
        prior_variance: float | Mapping[str, float] | None = None,
        memory: float | None = None,
    ) -> None:
        super().__init__(network, blocks, prior_variance, memory)
        self.known_noise = None if noise is None else as_tensor("noise", noise).flatten()
        require(self.known_noise is None or all(self.known_noise > 0), "noise", "above 0", noise)
        self.adaptive = prior_variance is None
        self.register_buffer("moments", self.prior.new_zeros(0))
        self.register_buffer("head", self.prior.new_zeros(0))

    @torch.enable_grad()
    def update(self, inputs: Any, targets: Any) -> Tensor:
        """Learn from ``inputs (B, ...)`` and ``targets (B, ..., m)``, which are NaN where missing.

        Changes the weights in place, a few samples at a time. Returns each target's error before
        it was learned.
        """
        inputs, targets = self._read(inputs), as_tensor("targets", targets)
        expected = f"{len(inputs)} samples, as the inputs have"
        require(targets.shape[:1] == inputs.shape[:1], "targets", expected, tuple(targets.shape))
        count = _pieces(len(inputs), targets[0].numel())
        pairs = zip(inputs.tensor_split(count), targets.tensor_split(count), strict=True)
        return torch.cat([self.correct(self.network(x), y) for x, y in pairs])

    def correct(self, outputs: Tensor, targets: Any) -> Tensor:
        """`update`, for ``outputs`` computed from the weights in any way, with their graph."""
        targets = as_tensor("targets", targets).detach()
        self._check(outputs, targets)
        y = targets.to(self.prior).reshape(-1, _channels(outputs))
        change, done = torch.zeros_like(self.prior), 0
        for values, J in self._linearised(outputs):
            own, done = y[done : done + len(J)], done + len(J)
            errors = own - values - J @ change if done > len(J) else own - values
            if self.adaptive and (not len(self.moments) or self.moments[0, 0].min() < _FIRST):
                shift, stale = self._suit_output_layer(J, values, own)
                change += shift
                if stale:
                    break
                errors = (errors - J @ shift).where(self.moments[0, 0] >= _FIRST, torch.nan)
            if self.adaptive and len(self.count):
                self._widen_prior(self.innovation_variance @ self.head)
            noise = None if self.known_noise is None else self.known_noise.to(y).expand(y.shape[1])
            change += self._condition(J, errors, noise)
        errors = targets.to(outputs) - outputs.detach().reshape(targets.shape)
        self.weights.add(change)
        return errors

    @torch.inference_mode(False)
    @torch.enable_grad()
    def predict(
        self, inputs: Any, forward: Callable[[Tensor], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and the variance of new targets for ``inputs (B, ...)``, noise included.

        ``forward`` computes the outputs from the weights, if calling the network does not.
        """
        if not len(self.count):
            raise InputError("predict: the noise is not known before the first update")
        inputs, means, variances = self._read(inputs).clone(), [], []
        for x in inputs.tensor_split(_pieces(len(inputs), len(self.count))):
            outputs = (self.network if forward is None else forward)(x)
            parts = [self._project(J.flatten(0, 1))[1] for _, J in self._linearised(outputs)]
            explained = torch.cat([diagonal(part) for part in parts]).view(-1, len(self.count))
            if self.blocks != "full" and self.known_noise is None:
                # Blocks lack the correlations that cancel most of this. The errors bound it.
                share = self.noise / (self.innovation_variance - self.noise).clamp(min=1e-300)
                explained = explained * share.clamp(max=1)
            means.append(outputs.detach())
            variances.append((explained + self.noise).to(outputs).view(outputs.shape))
        return torch.cat(means), torch.cat(variances)

    def _read(self, inputs: Any) -> Tensor:
        """Real inputs get the weights' dtype; whole numbers stay, as they may be indices."""
        x, weight = torch.as_tensor(inputs).detach(), self.weights.tensors[0]
        require(x.ndim > 0 and len(x) > 0, "inputs", "a batch of samples", tuple(x.shape))
        return x.to(weight) if x.is_floating_point() else x.to(weight.device)

    def _check(self, outputs: Tensor, targets: Tensor) -> None:
        graph = isinstance(outputs, Tensor) and outputs.requires_grad
        require(graph, "outputs", "one tensor, with a gradient by the weights", type(outputs))
        shape, m = tuple(outputs.shape), _channels(outputs)
        fits = targets.squeeze().shape == outputs.squeeze().shape
        require(fits, "targets", f"the outputs' shape {shape}", tuple(targets.shape))
        require(len(self.count) in (0, m), "targets", f"{len(self.count)} channels, as before", m)
        if self.known_noise is not None:
            require(
                len(self.known_noise) in (1, m), "noise", f"1 or {m} variances", self.known_noise
            )
        require(not targets.isinf().any(), "targets", "finite numbers or NaN", torch.inf)
        if not outputs.isfinite().all():
            raise NumericalError("the network's outputs are not finite: are its inputs?")

    def _linearised(self, outputs: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """A few samples' outputs ``(k, m)`` at a time, with their Jacobian ``(k, m, N)``."""
        m = _channels(outputs)
        with torch.enable_grad():
            parts = outputs.reshape(-1, m).split(max(1, ROWS // m))
        return ((part.detach().double(), self.weights.jacobian(part)) for part in parts)

    def _suit_output_layer(
        self, J: Tensor, outputs: Tensor, targets: Tensor
    ) -> tuple[Tensor, bool]:
        """Bring each channel's unit and its prior to the mean and scale of its first targets.

        Returns the change in the weights, and whether ``J`` no longer holds after it.
        """
        if not len(self.moments):
            self.moments, self.head = J.new_zeros(3, 2, J.shape[1]), self._output_layer(J)
            self._set_prior(self.prior * ~self.head.any(0))
        early = self.moments[0, 0] < _FIRST
        _accumulate(self.moments, torch.stack([targets, outputs + 0 * targets], 1))
        (count, _), (mean, output_mean), (variance, output_variance) = self.moments
        due, weights = early & (count >= _FIRST), self.weights.vector()
        # Only outputs that vary far more than their targets are shrunk, so a trained layer stays.
        ratio = (variance / output_variance).sqrt()
        factor = ratio.where(due & (ratio > 0) & (ratio < 0.1), 1)
        owned, slopes = (self.head > 0) / (self.head > 0).sum(0).clamp(min=1).to(J), J.mean(0)
        # In the output layer, a bias is the only weight of its tensor that moves its channel.
        parts = owned.split(self.weights.sizes, 1)
        is_bias = self.weights.join(bool(each.count_nonzero(1).max() == 1) for each in parts)
        biases = slopes * owned * is_bias
        offsets = due * (mean - factor * output_mean) / biases.square().sum(1).clamp(min=1e-300)
        shift = offsets.where(biases.any(1), 0) @ biases
        # A layer that is still large for its targets has to be free to shrink.
        sizes = (due * factor @ owned * weights * (1 - is_bias)).square()
        self._widen_prior(sizes.maximum(due * variance @ self.head))
        return shift + (factor - 1) @ owned * weights, bool((factor < 1).any())

    def _output_layer(self, J: Tensor) -> Tensor:
        """`head`, from ``J (k, m, N)``.

        An output layer is a matrix that comes last, or before a bias with one element for each
        channel that it moves. Each of its weights moves one channel at most.
        """
        squares, head = J.square().mean(0), torch.zeros_like(J[0])
        parts, priors = (each.split(self.weights.sizes, 1) for each in (squares, head))
        for i, matrix in enumerate(self.weights.tensors):
            layer = parts[i : i + 2]
            biased = len(layer) == 1 or layer[1].any(1).sum() == layer[1].shape[1]
            if matrix.ndim > 1 and biased and all((each > 0).sum(0).max() <= 1 for each in layer):
                for part, prior in zip(layer, priors[i : i + 2], strict=True):
                    # A weight that this batch leaves at rest is shared among the channels.
                    share = (part > 0) + ~part.any(0) * part.any(1, True) / part.any(1).sum()
                    prior.copy_((share / part.sum(1, True)).nan_to_num(0))
        if head.any(0).all():  # a regression, whose inputs may have any units too
            head = (100 / squares).where(squares > 0, head)
        return head

    def _widen_prior(self, least: Tensor) -> None:
        if (least > self.prior).any():
            self._set_prior(self.prior.maximum(least))

    def _set_prior(self, prior: Tensor) -> None:
        for indices, P in self._blocks():
            diagonal(P).add_((prior - self.prior)[indices])
        self.prior.copy_(prior)


def _channels(outputs: Tensor) -> int:
    return outputs.shape[-1] if outputs.ndim > 1 else 1


def _pieces(samples: int, values: int) -> int:
    """Into how many to cut a batch. Each is linearised anew, and costs its size squared."""
    return -(-samples // min(32, max(4, ROWS // values)))


def _accumulate(moments: Tensor, values: Tensor) -> None:
    """Bring a count, mean and variance up to date with ``values (k, ...)`` (Welford's method)."""
    count, mean, variance = moments
    new, before = (~values.isnan()).sum(0), values - mean
    count += new
    mean += before.nansum(0) / count.clamp(min=1)
    variance += ((before * (values - mean)).nansum(0) - new * variance) / count.clamp(min=1)
