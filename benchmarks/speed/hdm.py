"""A pass of EKFZ with all 326 parameters free, against the same filter in NumPy and `JointEKF`.

Run alone, as ``python -m benchmarks.speed.hdm``, it needs no other peer.
"""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np
import torch

import hybrid_ssm as hs
from benchmarks.speed.race import Race, Runner, measure
from hybrid_ssm.data.batches import collate
from hybrid_ssm.data.hdm.datamodule import HDMDataModule
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics
from hybrid_ssm.tasks.hdm.jacobian import MOST_PHI, flatten
from hybrid_ssm.tasks.hdm.learners.ekf import HDMEKF
from hybrid_ssm.tasks.hdm.learners.parameter_ekf import update_belief


def started() -> tuple:
    """A system at its start, its training frames and their phones."""
    data, system = HDMDataModule(), HDMEKF()
    data.setup("fit")
    system.prepare_for(data)
    system.initialise(data.sample(system.sample_frames))
    return system, *system.unpack(collate(data.splits["train"]))


def races() -> Iterator[Race]:
    system, frames, phones = started()
    model = system.trained()
    length = int(frames.lengths[0])
    first = system.covariance[0].numpy(), frames.values[0, :length].numpy(), phones[0].numpy()

    def ours() -> object:
        """The innovations, of which the peers compute the first token's."""
        return update_belief(model, system.covariance, system.layout, frames, phones, "joint")[2][0]

    peers = {
        "dense NumPy": Runner(lambda: numpy_ekf(model, *first, dense=True), length),
        "NumPy, sparse step": Runner(lambda: numpy_ekf(model, *first, dense=False), length),
    }
    runner = Runner(ours, int(frames.lengths.sum()))
    yield Race("EKFZ, 329 states", runner, peers)


def public_ekf(system: HDMEKF, y: torch.Tensor, phones: torch.Tensor, **options) -> tuple:
    """The same model and learner from the public parts alone: the innovations, ``f`` and ``h``."""
    model = system.trained()
    f, h = (deepcopy(part).requires_grad_() for part in (system.dynamics, system.observation))
    f.logits.requires_grad_("phi" not in system.trained.known)
    # z0 is the state before the first frame, so it gets a frame of its own with nothing in it.
    y, phones = torch.cat([y[:1] * torch.nan, y]), torch.cat([phones[:1], phones])
    Q, R = model.Q.diag(), model.R[0].diag()
    whole = hs.NonlinearGaussian(f, Q, h, R, model.z0, 0 * Q, f_inputs=phones)
    return hs.nn.JointEKF(whole, **{"prior_variance": 1e-8} | options).update(y)[1:], f, h


def numpy_ekf(
    model: HiddenDynamics, covariance: np.ndarray, y: np.ndarray, phones: np.ndarray, dense: bool
) -> np.ndarray:
    """Innovations ``(T, m)``. Unless ``dense``, the step multiplies only the state's rows."""
    n, J, m = len(model.z0), model.network.first.shape[1], y.shape[1]
    x, P = np.r_[model.z0.numpy(), flatten(model).numpy()], np.pad(covariance, (n, 0))
    Q, R, centre = np.diag(model.Q), np.diag(model.R[0]), model.network.centre.numpy()
    z, first, second, dynamics = np.split(x, np.cumsum([n, J * (n + 1), m * (J + 1)]))
    first, second = first.reshape(J, -1), second.reshape(m, -1)
    axes, offset, innovations = np.arange(n), len(x) - len(dynamics), []
    phi, targets = dynamics.reshape(-1, 2, n).swapaxes(0, 1)
    for frame, j in zip(y, phones, strict=False):
        F = np.eye(len(x) if dense else n, len(x))
        F[axes, axes] = phi[j]
        F[axes, offset + 2 * n * j + axes] = z - targets[j]
        F[axes, offset + 2 * n * j + n + axes] = 1 - phi[j]
        z[:] = targets[j] + phi[j] * (z - targets[j])
        if dense:
            P = F @ P @ F.T
        else:
            P[:n] = F @ P
            P[:, :n] = P @ F.T
        P[:n, :n] += Q

        inputs = np.r_[z - centre, 1]
        tanh = np.tanh(2 / 3 * first @ inputs)
        hidden, slopes = np.r_[1.72 * tanh, 1], second[:, :J] * 1.72 * 2 / 3 * (1 - tanh**2)
        parts = slopes @ first[:, :n], np.kron(slopes, inputs), np.kron(np.eye(m), hidden)
        H = np.hstack([*parts, np.zeros((m, len(dynamics)))])
        innovations.append(frame - second @ hidden)
        HP = H @ P
        gain = np.linalg.solve(HP @ H.T + R, HP).T
        x += gain @ innovations[-1]
        P -= gain @ HP
        phi.clip(0, MOST_PHI, out=phi)
    return np.array(innovations)


if __name__ == "__main__":
    for race in races():
        race.run(rounds=2)
        print(f"ours: {race.ours.cost:.0f} µs a frame, {race.ours.best:.2f} s a pass")
        for name, peer in race.peers.items():
            print(
                f"{name}: {peer.cost:.0f} µs a frame, {peer.cost / race.ours.cost:.1f} times ours"
            )
    # It corrects the weights every 16 frames, so its innovations are not those of the race.
    system, frames, phones = started()
    length = int(frames.lengths[0])
    general = Runner(
        lambda: public_ekf(system, frames.values[0, :length], phones[0, :length]), length
    )
    for _ in range(3):
        measure(general)
    print(
        f"JointEKF: {general.cost:.0f} µs a frame, {general.cost / race.ours.cost:.1f} times ours"
    )
