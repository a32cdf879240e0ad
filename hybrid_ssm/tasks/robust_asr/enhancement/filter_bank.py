"""A bank of independent filters, each estimating clean speech under one component of a mixture.

Filter ``k`` holds the latest ``M`` clean frames, and believes that ::

    s[t] = a[k, 1] * s[t-1] + ... + a[k, M] * s[t-M] + u[k] + N(0, W[k])
    y[t] = observation(s[t], v[t]) + the phase's error,    v[t] ~ noise

with ``*`` taken element by element.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hybrid_ssm import native
from hybrid_ssm.errors import NumericalError
from hybrid_ssm.inference.gaussian import (
    Affine,
    Gaussian,
    choose,
    eye_like,
    matvec,
    occurs,
    predict,
    smooth,
    update,
)
from hybrid_ssm.inference.nonlinear.sigma_points import SigmaPoints
from hybrid_ssm.tasks.robust_asr.enhancement.log_add import LogAddObservation

Method = Literal["kalman", "steady", "iterated", "unscented"]

SETTLED = 30  # frames after which the steady-state filter keeps its gain
_FAILURE = "the covariance of the noisy speech is singular"


class Components(NamedTuple):
    """Each component's ``mean (K, n)`` and ``cov (K, n, n)``, and its dynamics.

    Those are ``lags (K, M, n)``, ``drive (K, n)`` and ``process_noise (K, n, n)``: a, u and W.
    """

    mean: Tensor
    cov: Tensor
    lags: Tensor
    drive: Tensor
    process_noise: Tensor

    def without_dynamics(self) -> "Components":
        """The same components at order 0."""
        return Components(self.mean, self.cov, self.lags[:, :0], self.mean, self.cov)


class Estimates(NamedTuple):
    """Each filter's clean ``means (T, n, K)``, and its ``log_densities (T, K)`` of the frames."""

    means: Tensor
    log_densities: Tensor


class NoisyComponents(NamedTuple):
    """Gaussians over one noisy frame: ``means (K, n)`` and ``precisions (K, n, n)``.

    ``jacobians (K, n, n)`` are the means' derivatives by the speech, and ``log_scales (K,)`` half
    the log-determinants of the covariances.
    """

    jacobians: Tensor
    means: Tensor
    precisions: Tensor
    log_scales: Tensor


def filter_bank(
    components: Components,
    observation: LogAddObservation,
    noise: Gaussian,
    y: Tensor,
    method: Method = "kalman",
    smoothed: bool = False,
    focus: Tensor | None = None,
    backend: native.Backend = None,
) -> Estimates:
    """Run every filter over the noisy frames ``y (T, n)``. All tensors are float64.

    ``kalman`` linearises the observation at each component's mean, and ``steady`` also keeps the
    gain once it has settled. ``iterated`` linearises a second time, at the speech and noise that
    the first gave, wherever ``focus (T, K)`` is true. ``unscented`` uses sigma points instead.
    """
    (T, n), (K, order, _) = y.shape, components.lags.shape
    if order == 0:  # the same as one lag without weight
        components = components._replace(lags=y.new_zeros(K, 1, n))
    # Without dynamics, every frame after the first has the same gain.
    settled = {"steady": SETTLED if order else 2, "kalman": T if order else 2}.get(method, T)
    if method != "iterated" or focus is None:
        focus = torch.full((T, K), method == "iterated", device=y.device)
    if not native.chosen(backend, y, *components, *noise):
        return _run(components, observation, noise, y, method, smoothed, focus, settled)

    result = Estimates(native.zeros(K, T, n), native.zeros(K, T))
    native.run(
        "filter_bank",
        _FAILURE,
        **_inputs(observation, noise, y=y, **components._asdict()),
        **result._asdict(),
        focus=focus.long() if method == "iterated" else None,
        unscented=method == "unscented",
        smoothed=smoothed,
        settled=settled,
    )
    return Estimates(result.means.movedim(0, -1), result.log_densities.T)


def noisy_components(
    speech: Gaussian,
    observation: LogAddObservation,
    noise: Gaussian,
    backend: native.Backend = None,
) -> NoisyComponents:
    """What the clean components ``speech (K,)`` become in noise, by a vector Taylor series."""
    K, n = speech.mean.shape
    if native.chosen(backend, *speech, *noise):
        shapes = (K, n, n), (K, n), (K, n, n), (K,)
        result = NoisyComponents(*(native.zeros(*shape) for shape in shapes))
        inputs = _inputs(observation, noise, **speech._asdict())
        native.run("noisy_components", _FAILURE, **inputs, **result._asdict())
        return result
    linear = observation.linearise(speech.mean, noise.mean, noise)
    mean, cov = predict(speech, *linear)
    return NoisyComponents(linear.matrix, mean, cov.inverse(), cov.logdet() / 2)


def _inputs(
    observation: LogAddObservation, noise: Gaussian, **tensors: Tensor
) -> dict[str, Tensor]:
    tensors |= {"noise_mean": noise.mean, "noise_cov": noise.cov}
    tensors |= {name: getattr(observation, name) for name in ("from_bands", "to_bands", "phase")}
    return {name: tensor.contiguous() for name, tensor in tensors.items()}


def _run(
    components: Components,
    observation: LogAddObservation,
    noise: Gaussian,
    y: Tensor,
    method: Method,
    smoothed: bool,
    focus: Tensor,
    settled: int,
) -> Estimates:
    n, dynamics = y.shape[1], _companion(components)
    older = dynamics.offset.shape[1] - n
    fixed = observation.linearise(components.mean, noise.mean, noise)
    copies = components.lags.shape[1]
    blocks = torch.kron(torch.eye(copies).to(y)[None], components.cov.contiguous())
    prior = Gaussian(components.mean.repeat(1, copies), blocks)
    beliefs: list[Gaussian] = []
    log_densities = []
    for t, frame in enumerate(y):
        if beliefs:
            ahead = predict(beliefs[-1], *dynamics)
            prior = ahead if t < settled else Gaussian(ahead.mean, prior.cov)
        speech, linear = Gaussian(prior.mean[:, :n], prior.cov[:, :n, :n]), fixed
        if method == "unscented":
            linear = _unscented(observation, speech, noise, components.mean)
        elif occurs(focus[t]):
            linear = choose(focus[t], _relinearise(observation, speech, noise, fixed, frame), fixed)
        belief, log_density = update(prior, frame, pad(linear.matrix, (0, older)), *linear[1:])
        if occurs(log_density.isnan()):
            raise NumericalError(f"frame {t}: {_FAILURE}")
        beliefs.append(belief)
        log_densities.append(log_density)
    for t in reversed(range(len(y) - 1 if smoothed else 0)):
        beliefs[t], _ = smooth(beliefs[t], beliefs[t + 1], *dynamics)
    return Estimates(torch.stack([b.mean[:, :n].T for b in beliefs]), torch.stack(log_densities))


def _companion(components: Components) -> Affine:
    """The dynamics of the stacked frames, whose size is ``M n``."""
    K, order, n = components.lags.shape
    top = torch.cat(torch.diag_embed(components.lags).unbind(1), 2)
    older = (order - 1) * n
    F = torch.cat([top, eye_like(top)[:older].expand(K, -1, -1)], 1)
    return Affine(
        F, pad(components.drive, (0, older)), pad(components.process_noise, (0, older) * 2)
    )


def _relinearise(
    observation: LogAddObservation, speech: Gaussian, noise: Gaussian, linear: Affine, y: Tensor
) -> Affine:
    """The vector Taylor series at the speech and the noise that ``linear`` infers from ``y``.

    This is one step of the iterated extended Kalman filter. With the innovation ``e ~ N(0, S)``::

        s = speech.mean + speech.cov F' S^-1 e        v = noise.mean + noise.cov (I - F)' S^-1 e
    """
    F, d, R = linear
    weighted = torch.linalg.solve(F @ speech.cov @ F.mT + R, y - matvec(F, speech.mean) - d)
    return observation.linearise(
        speech.mean + matvec(speech.cov @ F.mT, weighted),
        noise.mean + matvec(noise.cov @ (eye_like(F) - F).mT, weighted),
        noise,
    )


def _unscented(
    observation: LogAddObservation, speech: Gaussian, noise: Gaussian, at: Tensor
) -> Affine:
    """The observation's fit to sigma points of speech and noise, with the phase term of ``at``."""
    K, n = speech.mean.shape
    both = Gaussian(
        torch.cat([speech.mean, noise.mean.expand(K, n)], 1),
        pad(speech.cov, (0, n, 0, n)) + pad(noise.cov, (n, 0, n, 0)),
    )
    fit = SigmaPoints(beta=0).regress(lambda z: observation(*z.chunk(2, -1)), both)
    F, G = fit.matrix.chunk(2, -1)
    cov = fit.noise + G @ noise.cov @ G.mT + observation.expand(at, noise.mean)[1]
    return Affine(F, fit.offset + matvec(G, noise.mean), cov)
