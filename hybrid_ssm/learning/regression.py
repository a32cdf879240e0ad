"""Linear-Gaussian regressions, one for each mode: their densities, statistics and M-step.

A sample is a vector ``z = (inputs, outputs)``. The moments of mode ``k`` are the weighted sum of
``(1, z) (1, z)'``, so that ``moments[k, 0, 0]`` is its count. With no inputs, a regression is a
plain Gaussian.

Densities and moments are both linear in the products ``z[i] z[j]``, so each is one matrix product
for all modes at once. That loses digits far from the origin: standardise the data first.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from hybrid_ssm import native
from hybrid_ssm.inference.gaussian import (
    LOG_TWO_PI,
    Affine,
    cholesky,
    diagonal,
    eye_like,
    matvec,
    solve_semidefinite,
    symmetrize,
)

_CHUNK = 1 << 19  # products held at once, so that they stay in the cache


def moments(z: Tensor, weights: Tensor | None = None) -> Tensor:
    """Moments ``(K, D + 1, D + 1)`` of ``z (N, D)`` under ``weights (N, K)``, or of one mode."""
    weights = z.new_ones(len(z), 1) if weights is None else weights
    rows, columns = _triangle(z.shape[1] + 1, z)
    packed = z.new_zeros(len(rows), weights.shape[1])
    for where, products in _products(z):
        packed.addmm_(products, weights[where])
    full = z.new_empty(weights.shape[1], z.shape[1] + 1, z.shape[1] + 1)
    full[:, rows, columns] = full[:, columns, rows] = packed.T
    return full


def sparse_moments(z: Tensor, weights: Tensor) -> Tensor:
    """As `moments`, but a sample costs only the few modes in which it has any weight."""
    z = torch.nn.functional.pad(z, (1, 0), value=1)
    modes, samples = (weights.T > 1e-8).nonzero().unbind(1)
    shares = samples.split(modes.bincount(minlength=weights.shape[1]).tolist())
    return torch.stack([(z[own].T * weights[own, k]) @ z[own] for k, own in enumerate(shares)])


def grouped_moments(
    left: Tensor,
    right: Tensor,
    groups: Tensor,
    K: int,
    origin: Tensor,
    backend: native.Backend = None,
) -> Tensor:
    """`moments` of ``left (B, T, a)`` beside ``right (B, T, b)``, less ``origin (a + b,)``.

    ``groups (B, T)`` is each sample's known mode, or -1 to leave it out whatever its values. The
    numbers are float64.
    """
    if not native.chosen(backend, left, right):
        z, kept = torch.cat([left, right], 2) - origin, groups >= 0
        return moments(z[kept], torch.nn.functional.one_hot(groups[kept], K).to(z))
    size, jobs = 1 + len(origin), min(1 + groups.numel() // 2048, 16)
    sums = native.zeros(jobs, K, size, size)
    rows = {"left": left, "right": right, "origin": origin}
    rows = {name: x if x.stride(-1) == 1 else x.contiguous() for name, x in rows.items()}
    native.run("moments", "", **rows, groups=groups, sums=sums)
    return sums.sum(0)


def log_densities(bank: Affine, z: Tensor) -> Tensor:
    """``(N, K)``: the log-density of each sample's outputs given its inputs, in each mode."""
    form = _quadratic_form(bank)
    rows, columns = _triangle(form.shape[-1], z)
    packed = (form[:, rows, columns] * (2 - (rows == columns).to(z.dtype))).T
    result = z.new_empty(len(z), len(form))
    for where, products in _products(z):
        torch.mm(products.T, packed, out=result[where])
    return result


def expected_log_density(maps: Affine, moments: Tensor) -> Tensor:
    """``(K,)``: the summed log-density of the samples behind ``moments``."""
    return (_quadratic_form(maps) * moments).sum((-2, -1))


def fit(moments: Tensor, inputs: int, floor: float = 0.0) -> Affine:
    """The likeliest regressions whose noise has no eigenvalue below ``floor``.

    The first ``inputs`` elements of ``z`` are the inputs. Every mode needs a positive count and
    inputs that span their space: add `pseudo_moments` to make sure.
    """
    split = 1 + inputs
    gram, cross = moments[..., :split, :split], moments[..., :split, split:]
    weights = torch.linalg.solve(gram, cross).mT
    residual = (moments[..., split:, split:] - weights @ cross) / moments[..., :1, :1]
    return Affine(weights[..., 1:], weights[..., 0], floored(residual, floor))


def refit(maps: Affine, moments: Tensor, origin: Tensor, *, matrix: bool, offset: bool) -> Affine:
    """Like `fit` for moments about an ``origin (D,)``, changing only what it is told to.

    It regresses the present errors on the inputs, so it needs no prior: whatever the moments leave
    open keeps its value in ``maps``.
    """
    (A, b, noise), count = maps, moments[..., :1, :1]
    leading, inputs = moments.shape[:-2], A.shape[-1]
    A, b, centre = A.expand(*leading, -1, -1), b.expand(*leading, -1), origin[:inputs]
    residual = _residual(Affine(A, b + matvec(A, centre) - origin[inputs:], noise))
    if matrix or offset:
        # The free directions, as rows that act on (1, inputs - centre).
        free = eye_like(moments)[1 - offset : 1 + inputs * matrix, : 1 + inputs]
        free = free if offset else _through_zero(moments, centre)
        rows = free @ moments[..., : 1 + inputs, :]
        change = solve_semidefinite(rows[..., : 1 + inputs] @ free.T, rows @ residual.mT).mT @ free
        residual[..., : 1 + inputs] -= change
        A, b = A + change[..., 1:], b + offset * (change[..., 0] - change[..., 1:] @ centre)
    scatter = symmetrize(residual @ moments @ residual.mT) / count.clamp(min=1e-300)
    return Affine(A, b, torch.where(count > 0, scatter, noise))


def bounded(noise: Tensor, before: Tensor, floors: Tensor) -> tuple[Tensor, bool]:
    """``noise (..., n, n)``, kept above the diagonal ``floors (n,)``, and whether that raised it.

    Directions in which there was no noise ``before`` are the model's structure, and get none. If
    that noise was below the floors in any other, it is the bound: else the likelihood could fall.
    """
    if not (cholesky(before)[1].any() or cholesky(noise - floors.diag())[1].any()):
        return noise, False
    units = floors.sqrt() if floors.all() else torch.ones_like(floors)
    scale = units * units[:, None]
    outside = _null_projection(before / scale)
    inside = (eye_like(noise) - outside) * (diagonal(before) > 0)[..., None]
    least = torch.linalg.eigvalsh(before / scale + outside)[..., :1].clamp(0, float(floors.all()))
    scaled = inside @ (noise / scale) @ inside.mT + outside
    raised = torch.linalg.eigvalsh(scaled) < 0.99 * least
    return symmetrize(inside @ floored(scaled, least) @ inside.mT) * scale, bool(raised.any())


def _null_projection(cov: Tensor) -> Tensor:
    """The projection on the directions in which ``cov (..., n, n)`` has nothing but rounding."""
    std = diagonal(cov).sqrt().where(diagonal(cov) > 0, 1)[..., None]
    values, vectors = torch.linalg.eigh(cov / std / std.mT)
    null = vectors / std * (values < 1e-13)[..., None, :]
    return null @ torch.linalg.pinv(null)


def variances(count: Tensor, sums: Tensor, squares: Tensor, raw_squares: Tensor) -> Tensor:
    """``(n,)``: variances from sums about an origin, and about zero. A constant gets one too."""
    means, squares, sizes = sums / count, squares / count, raw_squares / count
    spread = squares - means.square()
    varies = (spread > 1e-13 * squares) & (spread > 1e-26 * sizes)
    spread = torch.maximum(spread.where(varies, 1e-4 * sizes), 1e-4 * squares).where(sizes > 0, 0)
    return torch.where(spread > 0, spread, float(spread.max()) or 1)


def floored(cov: Tensor, floor: float | Tensor) -> Tensor:
    """``cov (..., n, n)`` with its eigenvalues raised to ``floor``."""
    values, vectors = torch.linalg.eigh(symmetrize(cov))
    return symmetrize(vectors * values.clamp(min=floor)[..., None, :] @ vectors.mT)


def pseudo_moments(overall: Tensor, frames: float) -> Tensor:
    """A conjugate prior: moments worth ``frames`` samples from the data behind ``overall``.

    A trace of it stays even at zero frames, and so does a trace of independent noise. They decide
    what the data cannot: an unused mode, or the weight of a constant or duplicated channel.
    """
    ridge = 1e-6 * torch.eye(overall.shape[-1], dtype=overall.dtype, device=overall.device)
    ridge[0, 0] = 0
    return max(frames, 1e-2) * overall / overall[..., :1, :1] + ridge


def pooled_moments(moments: Tensor, frames: float) -> Tensor:
    """A prior on covariances alone: ``frames`` samples for each mode of ``moments (K, ...)``.

    They have the mode's own mean, and the covariance within modes, pooled over all of them.
    """
    overall = moments.sum(0)
    # A trace of the overall mean decides that of an unused mode.
    means = (moments[:, :1] + 1e-6 * overall[:1] / overall[0, 0]) / (moments[:, :1, :1] + 1e-6)
    within = (moments - moments[:, :, :1] * means).sum(0) / overall[0, 0]
    return max(frames, 1e-2) * (means.mT * means + symmetrize(within))


def _through_zero(moments: Tensor, centre: Tensor) -> Tensor:
    """``(a, 1 + a)``: rows that take ``(1, inputs - centre)`` to a basis of the raw inputs.

    Far from zero, raw inputs are all nearly the same constant. So the farthest keeps its centre,
    and a multiple of it is taken from each of the others, to leave them none.
    """
    a = len(centre)
    squares = moments.diagonal(dim1=-2, dim2=-1)[..., 1 : 1 + a].reshape(-1, a).sum(0)
    raw = torch.cat([centre[:, None], eye_like(centre)], 1)
    far = int((centre.square() / squares).nan_to_num(0).argmax())
    if centre[far] == 0:
        return raw
    rows = raw - (centre / centre[far])[:, None] * raw[far]
    rows[:, 0], rows[far] = 0, raw[far]
    return rows


def _quadratic_form(maps: Affine) -> Tensor:
    """The matrices ``A (K, D + 1, D + 1)`` for which the log-density is ``(1, z)' A (1, z)``."""
    L = torch.linalg.cholesky(maps.noise)
    white = torch.linalg.solve_triangular(L, _residual(maps), upper=False)
    form = -0.5 * white.mT @ white
    form[..., 0, 0] -= (L.diagonal(dim1=-2, dim2=-1).log() + LOG_TWO_PI / 2).sum(-1)
    return form


def _residual(maps: Affine) -> Tensor:
    """The matrices ``(K, outputs, D + 1)`` that take ``(1, z)`` to the regression's error."""
    identity = torch.diag_embed(torch.ones_like(maps.offset))
    return torch.cat([-maps.offset[..., None], -maps.matrix, identity], -1)


def _triangle(size: int, like: Tensor) -> tuple[Tensor, ...]:
    return torch.tril_indices(size, size, device=like.device).unbind()


def _products(z: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Runs of samples, with the lower triangle of ``(1, z) (1, z)'`` as ``(products, run)``."""
    size = z.shape[1] + 1
    count = size * (size + 1) // 2
    step = max(256, _CHUNK // count)
    for first in range(0, len(z), step):
        run = z[first : first + step].T
        run = torch.cat([run.new_ones(1, run.shape[1]), run])
        products = run.new_empty(count, run.shape[1])
        for i, rows in enumerate(products.split(list(range(1, size + 1)))):
            torch.mul(run[: i + 1], run[i], out=rows)
        yield slice(first, first + step), products
