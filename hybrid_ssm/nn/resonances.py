"""The physical map from the resonances of the vocal tract to LPC cepstra."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from hybrid_ssm.inference.gaussian import matvec
from hybrid_ssm.inference.nonlinear.recording.trace import pure
from hybrid_ssm.settings import require


class ResonanceObservation(nn.Module):
    """The cepstra of an all-pole filter with ``K`` resonances (Deng, Acero and Bazzi 2006)::

        c[i] = (2 / i) sum_k exp(-pi i b[k] / rate) cos(2 pi i f[k] / rate)        i = 1 .. m

    The state ``(..., 2 K)`` holds the frequencies ``f`` and then the bandwidths ``b``, in the unit
    of ``rate``. A negative bandwidth gives the same spectrum as its opposite, and counts as that.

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
        return _cepstra(_paired(x), self.rate, self.cepstra)

    def linearise(self, x: Tensor, around: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The result of `forward`, and its Jacobian ``(..., m, 2 K)``::

        dc[i]/df[k] = -(4 pi / rate) exp(-pi i b[k] / rate) sin(2 pi i f[k] / rate)
        dc[i]/db[k] = -(2 pi / rate) exp(-pi i b[k] / rate) cos(2 pi i f[k] / rate)
        """
        if around is not None:
            require(
                around.shape[-1] == x.shape[-1],
                "around",
                f"states of {x.shape[-1]} values",
                tuple(around.shape),
            )
        return _linearised(_paired(x), around, self.rate, self.cepstra)

    def extra_repr(self) -> str:
        return f"rate={self.rate:g}, cepstra={self.cepstra}"


@pure
def _cepstra(x: Tensor, rate: float, count: int) -> Tensor:
    i, decay, phase = _poles(x, rate, count)
    return (decay * phase.cos()).sum(-1) * 2 / i[:, 0]


@pure
def _linearised(x: Tensor, around: Tensor | None, rate: float, count: int) -> tuple[Tensor, Tensor]:
    point = x if around is None else around.to(x.dtype)
    i, decay, phase = _poles(point, rate, count)
    real, imaginary = decay * phase.cos(), decay * phase.sin()
    unit, signs = math.tau / rate, point[..., None, point.shape[-1] // 2 :].sign()
    jacobian = torch.cat([imaginary * (-2 * unit), real * (signs * -unit)], -1)
    value = real.sum(-1) * 2 / i[:, 0]
    if around is not None:
        value = matvec(jacobian, x) + (value - matvec(jacobian, point))
    return value, jacobian


def _poles(x: Tensor, rate: float, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """``i (m, 1)``, and the size and the angle ``(..., m, K)`` of each pole to that power."""
    i = torch.arange(1, count + 1, device=x.device)[:, None]
    f, b = (x[..., None, :] * (math.pi / rate)).chunk(2, -1)
    return i, torch.exp(i * -b.abs()), i * (2 * f)


def _paired(x: Tensor) -> Tensor:
    n = x.shape[-1]
    require(n % 2 == 0, "the state", "as many bandwidths as frequencies", f"{n} values")
    return x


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
