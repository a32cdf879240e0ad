"""The physical map from the resonances of the vocal tract to LPC cepstra."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import matvec
from hybrid_ssm.inference.nonlinear.network import native_pass
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.settings import require


class ResonanceObservation(nn.Module):
    """The cepstra of an all-pole filter with ``K`` resonances (Deng, Acero and Bazzi 2006)::

        c[i] = (2 / i) sum_k exp(-pi i b[k] / rate) cos(2 pi i f[k] / rate)        i = 1 .. m

    The state ``(..., 2 K)`` holds the frequencies ``f`` and then the bandwidths ``b``, in the unit
    of ``rate``. A negative bandwidth gives the same spectrum as its opposite, and counts as that.
    With linear dynamics, the extended filter runs through it in the compiled core.

    Given ``h_inputs (B, T, 2 K)``, a filter linearises along that path and not at its own
    predictions. The map has many local optima, so a good guess is worth much.

    Args:
        rate: the sample rate of the linear prediction, or twice the top of its band.
        cepstra: the number ``m`` of coefficients, from ``c[1]`` on.
    """

    def __init__(self, rate: float, cepstra: int) -> None:
        super().__init__()
        require(0 < rate < math.inf, "rate", "a number above 0", rate)
        require(isinstance(cepstra, int) and cepstra >= 1, "cepstra", "1 or more", cepstra)
        self.rate, self.cepstra = rate, cepstra

    def forward(self, x: Tensor, around: Tensor | None = None) -> Tensor:
        """The cepstra ``(..., m)``, or their first-order expansion ``around (..., 2 K)``."""
        if around is not None:
            return self.linearise(x, around)[0]
        i, decay, phase = self._poles(x)
        return (2 / i * decay * phase.cos()).sum(-1)

    def linearise(self, x: Tensor, around: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The result of `forward`, and its Jacobian ``(..., m, 2 K)``::

        dc[i]/df[k] = -(4 pi / rate) exp(-pi i b[k] / rate) sin(2 pi i f[k] / rate)
        dc[i]/db[k] = -(2 pi / rate) exp(-pi i b[k] / rate) cos(2 pi i f[k] / rate)
        """
        point = x if around is None else self._checked(around, x.shape[-1]).to(x.dtype)
        i, decay, phase = self._poles(point)
        real, imaginary = decay * phase.cos(), decay * phase.sin()
        signs = point.chunk(2, -1)[1].sign()[..., None, :]
        value = (2 / i * real).sum(-1)
        jacobian = -math.tau / self.rate * torch.cat([2 * imaginary, signs * real], -1)
        return value if around is None else value + matvec(jacobian, x - point), jacobian

    def run_native(
        self, frames: Frames, parameters: dict[str, Tensor], around: Tensor | None, **options: Any
    ) -> Posterior:
        """The extended filter's way into the compiled core."""
        (B, T), n = frames.valid.shape, parameters["m0"].shape[-1]
        _require_pairs(n)
        m = frames.values.shape[-1]
        require(m == self.cepstra, "y", f"{self.cepstra} cepstra", m)
        if around is not None:
            around = self._checked(around, n).double().reshape(B * T, n).contiguous()
        kernel = _Kernel(self.kernel_arguments() | ({} if around is None else {"points": around}))
        return native_pass(frames, kernel, parameters, torch.arange(B * T).view(B, T), **options)

    def kernel_arguments(self) -> dict[str, Any]:
        """What native/src/resonances.hpp needs."""
        return {"rate": self.rate, "cepstra": self.cepstra}

    def extra_repr(self) -> str:
        return f"rate={self.rate:g}, cepstra={self.cepstra}"

    def _poles(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``i (m, 1)``, and the size and the angle ``(..., m, K)`` of each pole to that power."""
        _require_pairs(x.shape[-1])
        i = torch.arange(1, self.cepstra + 1).to(x)[:, None]
        f, b = (x[..., None, :] * (math.pi / self.rate)).chunk(2, -1)
        return i, torch.exp(-i * b.abs()), 2 * i * f

    @staticmethod
    def _checked(around: Tensor, n: int) -> Tensor:
        require(around.shape[-1] == n, "around", f"states of {n} values", tuple(around.shape))
        return around


def lowest_resonances(
    means: np.ndarray, variances: np.ndarray, rate: float, count: int
) -> list[np.ndarray]:
    """Frequencies, bandwidths and the frequencies' variances, each ``(..., count)``, lowest first.

    The cepstra of a state ``(..., 2 K)`` are the same for a frequency and its aliases, and for any
    order of the resonances.
    """
    f, b = np.split(means, 2, -1)
    f = abs(f - rate * np.round(f / rate))
    lowest = f.argsort(-1)[..., :count]
    return [np.take_along_axis(values, lowest, -1) for values in (f, abs(b), variances)]


def _require_pairs(n: int) -> None:
    require(n % 2 == 0, "the state", "as many bandwidths as frequencies", f"{n} values")


class _Kernel(NamedTuple):
    arguments: dict[str, Tensor | float]
    kernel: str = "resonance_filter"

    def kernel_arguments(self) -> dict[str, Tensor | float]:
        return self.arguments
