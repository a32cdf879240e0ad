"""Head motion: noticing it, and removing it by a rigid fit to the reference coils.

Each frame is turned and moved so that its reference coils come nearest to a fixed ``template`` of
their positions. The template therefore sets the axes, and is the same for a whole corpus.
"""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hybrid_ssm.data.ema.trajectories import resample
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.recording import STILL, Articulation

_CUTOFF = 10.0  # Hz: the head is slower than this, and the references' noise would reach every coil
_BRIDGE = 0.2  # seconds of a reference's dropout that a straight line may stand in for
_LOOSE = 2.5  # mm RMS; beyond it a reference has come loose
_SLACK = 1.0  # mm RMS; coils on one skull usually miss their shape by less
_SPREAD = 2.0  # mm RMS off their common line, without which coils cannot tell a turn about it
_RIGID = 0.8  # mm: the standard deviation of the distance between two coils on one bone


def rigid_fit(
    points: np.ndarray, template: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rotations R and shifts t that minimise sum_k |R p_k + t - q_k|^2 (Kabsch 1976).

        U S V' = sum_k (q_k - q)(p_k - p)'        R = U diag(1, 1, det U V') V'        t = q - R p

    with p and q the centroids. Shapes: ``points (N, K, 3)``, NaN where lost, and ``template
    (K, 3)``; ``R (N, 3, 3)``, ``t (N, 3)``, and the RMS residual ``(N,)``, which is NaN where
    the coils that are left do not fix a rotation.
    """
    seen = ~np.isnan(points).any(2, keepdims=True)
    counts = seen.sum(1, keepdims=True).clip(1)
    given, wanted = np.where(seen, points, 0), seen * template
    p, q = (x.sum(1, keepdims=True) / counts for x in (given, wanted))
    given, wanted = seen * (given - p), seen * (wanted - q)
    U, S, Vt = np.linalg.svd(wanted.mT @ given)
    U[:, :, 2] *= np.sign(np.linalg.det(U @ Vt))[:, None]
    R = U @ Vt
    residual = np.sqrt(np.square(given @ R.mT - wanted).sum((1, 2)) / counts.ravel())
    fixed = S[:, 1] > counts.ravel() * _SPREAD**2
    return R, (q - p @ R.mT)[:, 0], np.where(fixed, residual, np.nan)


def remove_head_motion(
    track: Articulation, references: Sequence[str | int], template: np.ndarray
) -> Articulation:
    """The recording with its ``references`` held at ``template (K, 3)``.

    A frame is lost where too few of them are left, or where they do not fit.
    """
    coils = track.coils
    columns = [column for coil in references for column in coils[track.find_coil(coil)]]
    names = [track.channels[column] for column in columns]
    smooth = resample(track, names, track.times, _CUTOFF, _BRIDGE)
    R, t, residual = rigid_fit(smooth.reshape(len(smooth), -1, 3), template)
    if np.isnan(residual).all():
        raise InputError("three of data.ema.references, not in a line, are never seen together")
    if np.nanmedian(residual) > _LOOSE:
        raise InputError(
            f"its data.ema.references are {np.nanmedian(residual):.1f} mm off their usual shape: "
            "one is not fixed to the head, or was glued on again; see data.exclude"
        )
    if np.nanmedian(residual) > _SLACK:
        warnings.warn("data.ema.references miss their usual shape by over 1 mm", stacklevel=1)
    t[~(residual <= _LOOSE)] = np.nan
    positions = track.positions.copy()
    for solid in (columns for columns in coils.values() if len(columns) == 3):
        positions[:, solid] = (R @ positions[:, solid, None])[..., 0] + t
    return replace(track, positions=positions, auxiliary=track.auxiliary | set(names))


def coil_points(track: Articulation, coils: Sequence[str | int]) -> np.ndarray:
    """The positions ``(N, K, 3)`` of some coils."""
    return track.positions[:, [track.coils[track.find_coil(coil)] for coil in coils]]


def usual_pose(points: np.ndarray) -> np.ndarray:
    """The template ``(K, 3)`` of ``points (N, K, 3)``: their usual shape, at their mean place.

    The mean positions alone would not do, since turning shrinks them together.
    """
    whole = points[~np.isnan(points).any((1, 2))]
    if not len(whole):
        raise InputError("data.ema.references: these coils are never all seen together")
    mean = whole.mean(0)
    R, t, residual = rigid_fit(whole, mean)
    if np.isnan(residual).all():
        raise InputError("data.ema.references: these coils lie in a line, and cannot tell a turn")
    template = np.median(whole @ R.mT + t[:, None], 0)
    if (usual := np.nanmedian(rigid_fit(whole, template)[2])) > 1.5 * _SLACK:
        raise InputError(
            f"data.ema.references: these coils do not move as one body, but miss their usual shape "
            f"by {usual:.1f} mm; without the setting, inspect names those that do"
        )
    return template


def bite_plane_pose(
    track: Articulation, references: Sequence[str | int], plate: Sequence[str | int]
) -> np.ndarray:
    """The template ``(K, 3)`` that puts the first coil of the ``plate`` at the origin.

    x points from the plate's other coils to that one, so forward; z from the plate toward the
    references, so up; and y to the speaker's left.
    """
    head = usual_pose(coil_points(track, references))
    points = coil_points(remove_head_motion(track, references, head), plate)
    if np.isnan(points).all(0).any():
        raise InputError("one of data.ema.bite_coils is lost throughout")
    origin, *behind = np.nanmedian(points, 0)
    forward, up = origin - np.mean(behind, 0), head.mean(0) - origin
    if len(behind) == 2:
        normal = np.cross(behind[0] - origin, behind[1] - origin)
        up = np.sign(normal @ up) * normal / np.linalg.norm(forward).clip(1e-9)
    left = np.cross(up, forward)
    if np.linalg.norm(left) <= _SPREAD * np.linalg.norm(forward):
        raise InputError("data.ema.bite_coils lie in a line, and give no plane")
    axes = np.array([forward, left, np.cross(forward, left)])
    return (head - origin) @ (axes / np.linalg.norm(axes, axis=1, keepdims=True)).T


def coil_motion(points: np.ndarray) -> dict[int, float]:
    """The RMS distance from its mean place of each coil of ``(N, K, 3)`` that is mostly seen."""
    live = np.flatnonzero((~np.isnan(points).any(2)).mean(0) > 0.5)
    return {int(k): float(np.linalg.norm(np.nanstd(points[:, k], 0))) for k in live}


def moving_references(points: np.ndarray, uncorrected: bool) -> tuple[list[int], float]:
    """The coils of ``points (N, K, 3)`` that move as one body, and by how many mm; or none.

    Three that stand still show that head motion is removed already, and that the body is the jaw;
    unless the format is known to be ``uncorrected``, where they are spare ones lying about.
    """
    motion = coil_motion(points)
    moving = [k for k, mm in motion.items() if mm > STILL / 2]
    if len(motion) - len(moving) >= 3 and not uncorrected:
        return [], 0.0
    slack = np.full((points.shape[1],) * 2, np.inf)  # the deviation of the distance between two
    for a, b in itertools.combinations(moving, 2):
        deviation = np.nanstd(np.linalg.norm(points[:, a] - points[:, b], axis=1))
        if deviation < min(_RIGID, motion[a] / 2, motion[b] / 2):
            slack[a, b] = slack[b, a] = deviation
    triangles = {
        corners: max(slack[pair] for pair in itertools.combinations(corners, 2))
        for corners in itertools.combinations(moving, 3)
    }
    if not np.isfinite(least := min(triangles.values(), default=np.inf)):
        return [], 0.0
    # Of the firmest triangles the widest is on the skull, and then come the coils that go with it.
    firm = [corners for corners, worst in triangles.items() if worst <= 1.5 * least + 0.02]
    body = list(max(firm, key=lambda corners: np.nanmean(points[:, corners].var(1))))
    body += [k for k in moving if slack[k, body].max() <= 1.5 * least + 0.02]
    return sorted(body), float(np.median([motion[k] for k in body]))
