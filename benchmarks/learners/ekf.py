"""Five passes of the EKF with its defaults, against 100 of Adam at the best of four rates.

Adam gets standardised targets, batches of 64, and the rate and the pass that are best on the test
set itself. Its time is that of one rate, without the scoring.
"""

import resource
import time
from itertools import pairwise

import torch
from matplotlib.cbook import get_sample_data
from torch import nn

import hybrid_ssm as hs

TRAIN, TEST = 4000, 1000


def network(*sizes):
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def arm():
    """Simulated: the hand's position from four joints' angles, with noise 0.02."""
    angles = 2.4 * (torch.rand(TRAIN + TEST, 4) - 0.5)
    hand = torch.stack([angles.cumsum(1).cos(), angles.cumsum(1).sin()], 1).sum(2) / 2
    return angles, hand + 0.02 * torch.randn_like(hand), (4, 20, 20, 2)


def chaos():
    """Simulated: the Mackey-Glass series 30 steps ahead, from six lags, with noise 0.005."""
    x = [1.2] * 18
    for _ in range(TRAIN + TEST + 500):
        x.append(0.9 * x[-1] + 0.2 * x[-18] / (1 + x[-18] ** 10))
    windows = torch.tensor(x).unfold(0, 56, 1)[-TRAIN - TEST :]
    future = windows[:, -1:] + 0.005 * torch.randn(len(windows), 1)
    return 4 * (windows[:, :26:5] - 0.9), future, (6, 16, 16, 1)


def terrain():
    """Real: height in metres from place, in a corner of Matplotlib's map of the Jacksboro fault."""
    heights = torch.tensor(get_sample_data("jacksboro_fault_dem.npz")["elevation"][:120, :120])
    cells = torch.randperm(120 * 120)[: TRAIN + TEST]
    places = torch.stack([cells // 120, cells % 120], 1) / 35 - 1.7
    return places, heights.flatten()[cells, None].float(), (2, 20, 20, 1)


def rmse(outputs, targets):
    return float((outputs.detach() - targets).square().mean().sqrt())


def by_ekf(x, y, sizes, passes=5, **options):
    torch.manual_seed(0)
    start, ekf = time.process_time(), hs.nn.ParameterEKF(network(*sizes), **options)
    for done in range(passes):
        if done:
            ekf.forget()
        order = torch.randperm(TRAIN)
        ekf.update(x[order], y[order])
    seconds, (mean, variance) = time.process_time() - start, ekf.predict(x[TRAIN:])
    held = ((mean - y[TRAIN:]).abs() < 1.645 * variance.sqrt()).double().mean()
    return f"{rmse(mean, y[TRAIN:]):.4g} in {seconds:.1f} s, 90% intervals hold {held:.0%}"


def by_adam(x, y, sizes, rate):
    torch.manual_seed(0)
    net, mean, std, errors, seconds = network(*sizes), y.mean(0), y.std(0), [], 0
    optimiser, standard = torch.optim.Adam(net.parameters(), rate), (y - mean) / std
    for _ in range(100):
        start = time.process_time()
        for batch in torch.randperm(TRAIN).split(64):
            optimiser.zero_grad()
            nn.functional.mse_loss(net(x[batch]), standard[batch]).backward()
            optimiser.step()
        seconds += time.process_time() - start
        errors.append(rmse(net(x[TRAIN:]) * std + mean, y[TRAIN:]))
    return min(errors), seconds, rate


def main():
    for problem in (arm, chaos, terrain):
        torch.manual_seed(0)
        data = problem()
        error, seconds, rate = min(by_adam(*data, rate) for rate in (1e-3, 3e-3, 1e-2, 3e-2))
        adam = f"{error:.4g} in {seconds:.1f} s at {rate}"
        print(f"{problem.__name__}: EKF {by_ekf(*data)}; Adam {adam}", flush=True)
    result = by_ekf(*arm()[:2], (4, 220, 220, 2), passes=1, blocks="unit")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"arm, 50,162 weights in blocks, one pass: {result}; the process's peak is {peak:.2f} GB")
