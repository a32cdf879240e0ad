"""Finding the phones of a hidden dynamic model: Viterbi search with a Kalman filter on each path.

The state remembers every earlier phone, so the best path cannot be found exactly. Each phone is a
run of `LEAST_FRAMES` nodes, of which the last may repeat, and each node keeps only the best path
into it, with that path's belief. Two paths thus compete only after some frames of the same phone.
This is per-survivor processing (Raheli, Polydoros and Tzou 1995).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm import native
from hybrid_ssm.errors import InputError, NumericalError
from hybrid_ssm.inference.arguments import Frames
from hybrid_ssm.inference.gaussian import Gaussian, predict, update
from hybrid_ssm.tasks.hdm.hidden_dynamics import HiddenDynamics

LEAST_FRAMES = 3
_MOST_DECISIONS = 2.5e8  # frames times nodes: four bytes each
_FAILURE = "no path through the phones has a finite likelihood"


class Alignment(NamedTuple):
    """Each frame's ``places (B, T)`` in the transcription, and its ``phones (B, T)``.

    ``log_likelihood (B,)`` is that of the observations along the path.
    """

    places: Tensor
    phones: Tensor
    log_likelihood: Tensor


def check_fit(phones: int, frames: int) -> None:
    """Refuse a transcription of so many phones that cannot be aligned to so many frames."""
    if phones > frames:
        raise InputError(f"{phones} phones do not fit into {frames} frames")
    if phones * LEAST_FRAMES * frames > _MOST_DECISIONS:
        raise InputError(f"{phones} phones in {frames} frames are too many to align: split it")


def least_frames(phones: int, frames: int) -> int:
    """The shortest that a phone may be: `LEAST_FRAMES`, or less in speech too fast for that."""
    return min(LEAST_FRAMES, frames // phones)


def search(
    model: HiddenDynamics,
    frames: Frames,
    transcriptions: Sequence[Sequence[int]] | None = None,
    backend: native.Backend = None,
) -> Alignment:
    """The best path through each sequence's transcription, or without any through a phone loop.

    In the loop, each new phone costs the logarithm of the number of phones.
    """
    lengths, loop = frames.lengths.tolist(), transcriptions is None
    if transcriptions is None:
        transcriptions = [range(len(model.phi))] * len(lengths)
        least = [min(LEAST_FRAMES, length) for length in lengths]
    else:
        for said, length in zip(transcriptions, lengths, strict=True):
            check_fit(len(said), length)
        least = list(map(least_frames, map(len, transcriptions), lengths))
    rows = [frames.lengths.new_tensor(said) for said in transcriptions]
    padded, entry = pad_sequence(rows, batch_first=True), -math.log(len(model.phi)) * loop

    y = frames.values.double().contiguous()
    places = torch.zeros(y.shape[:2], dtype=torch.int64, device=y.device)
    scores = y.new_zeros(len(y))
    if native.chosen(backend, y, *model.tensors):
        parts = ("phi", "targets", "z0", "Q", "R", "network_of")
        native.run(
            "survivors",
            _FAILURE,
            y=y,
            lengths=frames.lengths,
            transcriptions=padded,
            counts=torch.tensor([len(row) for row in rows]),
            least=torch.tensor(least),
            loop=loop,
            entry=entry,
            places=places,
            log_likelihood=scores,
            **{name: getattr(model, name).contiguous() for name in parts},
            **model.h.kernel_arguments(),
        )
    else:
        for b, length in enumerate(lengths):
            path, scores[b] = _search(model, y[b, :length], rows[b], least[b], loop, entry)
            if not scores[b].isfinite():
                raise NumericalError(f"sequence {b}, frame {length - 1}: {_FAILURE}")
            places[b, :length] = path
    return Alignment(places, padded.gather(1, places), scores)


def _search(
    model: HiddenDynamics, y: Tensor, said: Tensor, least: int, loop: bool, entry: float
) -> tuple[Tensor, Tensor]:
    phones = said.repeat_interleave(least)
    nodes = torch.arange(len(phones), device=y.device)
    first, last = nodes % least == 0, nodes % least == least - 1
    step = model.step(phones)
    state = Gaussian(model.z0.expand_as(step.offset), torch.zeros_like(step.noise))
    score = y.new_full(nodes.shape, entry).where(first if loop else nodes == 0, -math.inf)
    origins = []
    for t, frame in enumerate(y):
        if t > 0:
            ended = score.where(last, -math.inf)
            before = torch.where(first, ended.argmax(), nodes - 1) if loop else (nodes - 1).relu()
            arriving = torch.where(first, ended[before] + entry, score[before])
            arriving = arriving if loop else arriving.where(nodes > 0, -math.inf)
            origins.append(torch.where(ended >= arriving, nodes, before))
            score = torch.maximum(ended, arriving)
            state = Gaussian(state.mean[origins[-1]], state.cov[origins[-1]])
        state = predict(state, *step)
        state, log_density = update(state, frame, *model.observation(phones, state.mean))
        score = score + log_density
    path = [score.where(last, -math.inf).argmax() if loop else nodes[-1]]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return torch.stack(path[::-1]) // least, score[path[0]]
