"""Ridge regression and GMM-MLPG. Each tries a few settings, and yields an inverter for each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from scipy import linalg, signal, sparse
from scipy.sparse.linalg import spsolve

from hybrid_ssm.data.batches import Item
from hybrid_ssm.learning import regression
from hybrid_ssm.learning.clustering import kmeans, nearest

Invert = Callable[[Item], np.ndarray]


def in_context(item: Item, reach: int) -> np.ndarray:
    """``(T, D)``: the cepstra of ``2 reach + 1`` frames, and any self-supervised features."""
    cepstra = np.pad(item["features"], ((reach, reach), (0, 0)), "edge")
    frames = len(cepstra) - 2 * reach
    parts = [cepstra[lag : lag + frames] for lag in range(2 * reach + 1)]
    if "embedding" in item:
        parts.append(item["embedding"].reshape(frames, -1))
    return np.hstack(parts)


def standardiser(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    mean, std = values.mean(0), values.std(0) + 1e-9
    return lambda x: (x - mean) / std


def ridge(train: Sequence[Item], shift: float, seed: int) -> Iterator[Invert]:
    """Regression on 11 frames, low-passed."""
    X, Y = np.vstack([in_context(i, 5) for i in train]), np.vstack([i["positions"] for i in train])
    known = ~np.isnan(Y).any(1)
    scale, mean = standardiser(X[known]), Y[known].mean(0)
    X = scale(X[known])
    gram, cross = X.T @ X / len(X), X.T @ (Y[known] - mean) / len(X)

    def invert(weights: np.ndarray, cutoff: float, item: Item) -> np.ndarray:
        low_pass = signal.butter(2, cutoff, fs=1 / shift, output="sos")
        return signal.sosfiltfilt(low_pass, scale(in_context(item, 5)) @ weights, axis=0) + mean

    for penalty in (0.01, 0.1, 1):
        weights = linalg.solve(gram + penalty * np.eye(len(gram)), cross, assume_a="pos")
        for cutoff in (3, 5, 8):
            yield partial(invert, weights, cutoff)


def gmm_mlpg(train: Sequence[Item], shift: float, seed: int) -> Iterator[Invert]:
    """A joint mixture of inputs, positions and slopes, and the likeliest trajectory under it.

    The inputs are the first 40 principal components of 5 frames.
    """
    X = np.vstack([in_context(item, 2) for item in train])
    Y = np.vstack([np.hstack([p := i["positions"], np.gradient(p, axis=0)]) for i in train])
    known, scale, size = ~np.isnan(Y).any(1), standardiser(X), min(40, X.shape[1])
    values, vectors = linalg.eigh(
        np.cov(scale(X).T), subset_by_index=[X.shape[1] - size, X.shape[1] - 1]
    )
    whiten, mean, std = vectors / np.sqrt(values), Y[known].mean(0), Y[known].std(0)
    z = torch.from_numpy(np.hstack([scale(X) @ whiten, (Y - mean) / std])[known])

    def invert(sums: torch.Tensor, item: Item) -> np.ndarray:
        x = torch.from_numpy(scale(in_context(item, 2)) @ whiten)
        gate = regression.fit(sums[:, : size + 1, : size + 1], 0)
        shares = (regression.log_densities(gate, x) + sums[:, 0, 0].log()).softmax(1)
        experts = regression.fit(sums, size)
        means = x @ experts.matrix.mT + experts.offset[:, None]
        centre = torch.einsum("tk,ktc->tc", shares, means)
        spread = (means - centre).square() + experts.noise.diagonal(dim1=1, dim2=2)[:, None]
        variances = torch.einsum("tk,ktc->tc", shares, spread)
        return likeliest(centre.numpy() * std + mean, variances.numpy() * std**2)

    prior = regression.pseudo_moments(regression.moments(z), 50)
    for components in (8, 16, 32):
        shares = torch.eye(components, dtype=z.dtype)[nearest(z, kmeans(z, components, seed))]
        for _ in range(6):
            sums = regression.moments(z, shares) + prior
            shares = regression.log_densities(regression.fit(sums, 0), z) + sums[:, 0, 0].log()
            shares = shares.softmax(1)
        yield partial(invert, sums)


def likeliest(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The trajectories ``(T, C)`` that best fit positions and slopes, ``(T, 2 C)``."""
    frames, channels = len(means), means.shape[1] // 2
    W = sparse.csr_array(np.vstack([np.eye(frames), np.gradient(np.eye(frames), axis=0)]))
    columns = []
    for c in range(channels):
        mean, variance = (values[:, c::channels].T.ravel() for values in (means, variances))
        weighted = W.T @ sparse.diags_array(1 / variance)
        columns.append(spsolve((weighted @ W).tocsr(), weighted @ mean))
    return np.column_stack(columns)
