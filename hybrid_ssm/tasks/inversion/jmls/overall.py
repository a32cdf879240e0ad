"""The one linear system that fits all of the training data.

It is the prior of a JMLS's modes, and it turns what the coils measured into the states that the
modes are trained on: it fills in lost channels, and tells movement from the coils' noise.
"""

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.linear.kalman import kalman_smoother
from hybrid_ssm.inference.models import LinearGaussian
from hybrid_ssm.learning import regression
from hybrid_ssm.tasks.inversion.jmls.kinematics import differences, state_dynamics

Pair = tuple[Tensor, Tensor]

_PASSES, _FEW = 12, 16  # when the coils have noise: passes of EM, over this many utterances
_SETTLED = 25  # frames after which the smoother's covariance has forgotten the ends


class OverallSystem(nn.Module):
    """``n`` positions with ``order`` differences make a state of ``N``, seen in ``m`` features.

    Attributes:
        dynamics: the mean moments of a step, ``(s[t-1], x[t])``.
        observation: those of a frame, ``(s[t], y[t])``.
        step_covariance, frame_covariance: what the posterior covariance of an estimated state adds
            to each. It is the smoother's in its steady state.
        coil_variance: ``(n,)``.
    """

    dynamics: Tensor
    observation: Tensor
    step_covariance: Tensor
    frame_covariance: Tensor
    coil_variance: Tensor

    def __init__(self, n: int, m: int, order: int, floor: float) -> None:
        super().__init__()
        self.n, self.N, self.m, self.order, self.floor = n, n * (1 + order), m, order, floor
        for name, covariance, outputs in (
            ("dynamics", "step_covariance", n),
            ("observation", "frame_covariance", m),
        ):
            eye = torch.eye(1 + self.N + outputs, dtype=torch.float64)
            self.register_buffer(name, eye)
            self.register_buffer(covariance, torch.zeros_like(eye))
        self.register_buffer("coil_variance", torch.zeros(n, dtype=torch.float64))

    def fit(self, sequences: list[Pair], coil_variance: Tensor) -> list[Pair]:
        """Fit to pairs ``(x (T, n), y (T, m))``. Returns them with states in the place of ``x``."""
        self.coil_variance.copy_(coil_variance)
        self._measure([(differences(x, self.order), y) for x, y in sequences])
        few = sequences[:: max(1, len(sequences) // _FEW)]
        for some in [*[few] * _PASSES, sequences] if coil_variance.any() else ():
            estimated = self._states_of_each(some)
            self._settle_covariances()
            self._measure(estimated)
        return self._states_of_each(sequences)

    def states(self, x: Tensor, y: Tensor, lengths: Tensor) -> Tensor:
        """``(B, T, N)`` from measured positions ``x (B, T, n)``, NaN where lost, and ``y``."""
        exact = self.order == 0 and not self.coil_variance.any()
        if exact and not x.isnan().any():
            return x
        means = kalman_smoother(self._model(), torch.cat([x, y], 2), lengths, full_covs=False).means
        return torch.where(x.isnan(), means, x) if exact else means

    def samples(self, sequences: list[Pair]) -> tuple[Tensor, Tensor, Tensor]:
        """The steps and frames without NaN, and their mask among the frames that follow another."""
        steps = torch.cat([torch.cat([s[:-1], s[1:, : self.n]], 1) for s, _ in sequences])
        frames = torch.cat([torch.cat([s[1:], y[1:]], 1) for s, y in sequences])
        whole = ~steps.isnan().any(1)
        return steps[whole], frames[whole], whole

    def _states_of_each(self, sequences: list[Pair]) -> list[Pair]:
        """The states, with NaN in the frames in which no coil was measured."""
        result = []
        for first in range(0, len(sequences), 16):
            group = sequences[first : first + 16]
            x, y = (pad_sequence(list(side), batch_first=True) for side in zip(*group, strict=True))
            states = self.states(x, y, torch.tensor([len(each) for each, _ in group]))
            states = states.masked_fill(x.isnan().all(2, keepdim=True), torch.nan)
            result += [(s[: len(y)], y) for s, (_, y) in zip(states, group, strict=True)]
        return result

    def _measure(self, sequences: list[Pair]) -> None:
        steps, frames, _ = self.samples(sequences)
        if len(steps) < 2:
            raise InputError("too few training frames have every channel: see data.channels")
        self.dynamics = regression.moments(steps)[0] / len(steps) + self.step_covariance
        self.observation = regression.moments(frames)[0] / len(frames) + self.frame_covariance

    def _model(self) -> LinearGaussian:
        """The system as the coils and the microphone see it together."""
        step, (H, d, R) = (
            regression.fit(regression.pseudo_moments(each, 100), self.N, self.floor)
            for each in (self.dynamics, self.observation)
        )
        (F, u, Q), eye = state_dynamics(step), torch.eye(self.N).to(H)
        noise = self.coil_variance.clamp(min=self.floor).diag()
        both = torch.cat([eye[: self.n], H]), torch.block_diag(noise, R)
        offset = torch.cat([d.new_zeros(self.n), d])
        return LinearGaussian(F, Q, *both, torch.zeros_like(u), eye, u, offset)

    def _settle_covariances(self) -> None:
        # Covariances do not depend on what is observed.
        anything = self.observation.new_zeros(1, 2 * _SETTLED, self.n + self.m)
        posterior = kalman_smoother(self._model(), anything, lag_one=True)
        P, cross = posterior.covs[0, _SETTLED], posterior.cross_covs[0, _SETTLED, : self.n]
        state = slice(1, 1 + self.N)
        self.frame_covariance[state, state] = P
        rows = torch.cat([P, cross.T], 1), torch.cat([cross, P[: self.n, : self.n]], 1)
        self.step_covariance[1:, 1:] = torch.cat(rows)
