"""Smoothing a stream with a fixed delay, in constant memory."""

from typing import Any

import torch
from torch import Tensor

from hybrid_ssm.errors import InputError
from hybrid_ssm.inference.arguments import as_tensor, require_count, widened
from hybrid_ssm.inference.models import expect_model
from hybrid_ssm.inference.posterior import Posterior
from hybrid_ssm.inference.tracing import untraceable
from hybrid_ssm.nn.cells import Cell, State


class FixedLagSmoother:
    """Gives the belief about each frame of a stream once ``lag`` further frames have come.

    It keeps those frames and the filter's state before them, and runs the cell's smoother over
    them at every frame. It computes no gradients.
    """

    def __init__(self, cell: Cell, lag: int) -> None:
        expect_model("cell", cell, Cell)
        require_count("lag", lag, 0)
        self.cell, self.lag = cell, lag
        self._state: State | None = None
        self._window: dict[str, Tensor] = {}  # y and the per-frame values, each (B, lag, ...)
        self._nothing: dict[str, Tensor] = {}  # the fields of a posterior of no frames
        self._options: dict[str, Any] = {}  # this stream's innovations and gate, if it has its own
        self._single = False  # the frames come without a batch dimension

    @untraceable
    @torch.no_grad()
    def push(
        self,
        y: Any,
        *,
        innovations: bool | None = None,
        gate: float | None = None,
        **per_frame: Any,
    ) -> Posterior:
        """Take a frame or a chunk, as the cell does, and return the frames that are now due.

        They come as ``(B, due, ...)``, without ``B`` if ``y`` has none, and none is due until
        ``lag + 1`` have been pushed. After an error the stream is as it was. ``innovations`` and
        ``gate`` stand in for the cell's own, and are the same throughout a stream.
        """
        given = {"innovations": innovations, "gate": gate}
        options = {name: value for name, value in given.items() if value is not None}
        if self._window and options != self._options:
            raise InputError(f"push: expected the earlier options, {self._options}, got {options}")
        self._options = options
        y = as_tensor("y", y)
        single, (y, values) = y.ndim < 2, self.cell.as_chunk(y, per_frame)
        window, state, due = self._joined({"y": y, **values}), self._state, []
        while window["y"].shape[1] > self.lag:
            due.append(_frames(self._smooth(_frames(window, self.lag + 1), state), 1))
            oldest = _frames(window, 1)
            state = self.cell(state=state, **oldest, **self._options)[1]
            window = {name: value[:, 1:] for name, value in window.items()}
        self._nothing = _frames(due[0] if due else self._smooth(window, state), 0)
        # Copies, since the caller may reuse its buffers and a view would keep a whole chunk alive.
        self._window, self._state = {name: value.clone() for name, value in window.items()}, state
        self._single = single
        return self._returned(_concatenate([self._nothing, *due]))

    @untraceable
    @torch.no_grad()
    def flush(self) -> Posterior:
        """End the stream, and return the frames still owed. The next `push` starts a new one."""
        if not self._window:
            raise InputError("flush: no frame has been pushed")
        owed = self._smooth(self._window, self._state) if self.lag else self._nothing
        self._window, self._state = {}, None
        return self._returned(owed)

    def _returned(self, fields: dict[str, Tensor]) -> Posterior:
        return Posterior(**fields).unbatched() if self._single else Posterior(**fields)

    def _joined(self, new: dict[str, Tensor]) -> dict[str, Tensor]:
        if not self._window:
            return new
        before, now = (
            {name: (len(value), *value.shape[2:]) for name, value in each.items()}
            for each in (self._window, new)
        )
        if now != before:
            raise InputError(f"push: expected frames like the earlier ones, {before}, got {now}")
        return _concatenate([self._window, new])

    def _smooth(self, window: dict[str, Tensor], state: State | None) -> dict[str, Tensor]:
        values = {name: value for name, value in window.items() if name != "y"}
        posterior = self.cell.run(window["y"], state, values, smoothed=True, **self._options)
        return posterior.to(widened(window["y"]).dtype).by_frame()


def _frames(fields: dict[str, Tensor], count: int) -> dict[str, Tensor]:
    return {name: value[:, :count].clone() for name, value in fields.items()}


def _concatenate(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}
