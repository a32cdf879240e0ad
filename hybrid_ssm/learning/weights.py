"""A module's trainable weights as one vector ``(N,)``, and derivatives with respect to it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from hybrid_ssm.errors import InputError


class Weights:
    """The parameters of ``module`` that require a gradient now, in the order of their names."""

    def __init__(self, module: nn.Module) -> None:
        named = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self.names, self.tensors = list(named), list(named.values())
        self.sizes = [p.numel() for p in self.tensors]

    def join(self, parts: Iterable[Tensor | float]) -> Tensor:
        """``(N,)`` in float64, from something for each parameter that broadcasts to its shape."""
        pairs = zip(parts, self.tensors, strict=True)
        flat = [(p.new_zeros(p.shape).double() + part).flatten() for part, p in pairs]
        return torch.cat(flat) if flat else torch.zeros(0, dtype=torch.float64)

    def vector(self) -> Tensor:
        """``(N,)``: their values."""
        return self.join(p.detach() for p in self.tensors)

    @torch.no_grad()
    def add(self, change: Tensor) -> None:
        """Move them by ``change (N,)``, in place."""
        for p, part in zip(self.tensors, change.split(self.sizes), strict=True):
            p.add_(part.view_as(p))

    def mean_squares(self) -> Tensor:
        """``(N,)``: that of each weight's tensor, or for one of zeros, that of a new layer."""
        return self.join(
            float(p.detach().square().mean()) or 1 / (3 * p.shape[1:].numel()) for p in self.tensors
        )

    def units(self) -> list[Tensor]:
        """Indices ``(G, w)`` for each layer: a row for each unit, with its weights and its bias."""
        layers, indices = defaultdict(list), torch.arange(sum(self.sizes)).split(self.sizes)
        for name, p, own in zip(self.names, self.tensors, indices, strict=True):
            rows = own.to(p.device).view(p.shape[:1].numel(), -1)
            layers[name.rpartition(".")[0], p.shape[:1]].append(rows)
        return [torch.cat(parts, 1) for parts in layers.values()]

    def jacobian(self, outputs: Tensor) -> Tensor:
        """``(..., N)`` in float64, by the graph behind ``outputs (...)``, which may be of any kind.

        Each output takes a backward pass through all of that graph, so they should be few.
        """
        picks = torch.eye(count := outputs.numel()).to(outputs).view(count, *outputs.shape)
        options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": True}
        parts = torch.autograd.grad(outputs, self.tensors, picks, **options)
        J = outputs.new_zeros(count, sum(self.sizes), dtype=torch.float64)
        for columns, part in zip(J.split(self.sizes, 1), parts, strict=True):
            if part is not None:
                columns.copy_(part.reshape(count, -1))
        return J.view(*outputs.shape, -1)

    def linearise(self, function: Any, x: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A model's ``f`` or ``h`` at each row of ``x (k, n)``, with its two Jacobians.

        Returns ``(k, m)``, ``(k, m, n)`` and ``(k, m, N)``, in float64.
        """
        module = function if isinstance(function, nn.Module) else nn.Module()
        places = {id(p): i for i, p in enumerate(self.tensors)}
        own = {name: p for name, p in module.named_parameters() if id(p) in places}

        def one(values: dict[str, Tensor], *row: Tensor) -> tuple[Tensor, Tensor]:
            row = tuple(each[None] for each in row)
            output = functional_call(module, values, row) if values else function(*row)
            return output[0], output[0]

        @torch.enable_grad()
        def run(dtype: torch.dtype) -> Any:
            rows = [each.to(dtype) if each.is_floating_point() else each for each in (x, *inputs)]
            both = vmap(jacrev(one, (0, 1), has_aux=True), (None, *[0] * len(rows)))
            return both({name: p.detach() for name, p in own.items()}, *map(Tensor.detach, rows))

        try:
            (by_weights, by_state), values = run(next((p.dtype for p in own.values()), x.dtype))
        except RuntimeError:  # as the filters do for a function that holds float32 tensors
            (by_weights, by_state), values = run(torch.float32)
        if values.requires_grad:
            raise InputError(
                "f or h uses weights that it does not hold, so they would not be learned: make it "
                "a torch.nn.Module that has them, or freeze them by requires_grad_(False)"
            )
        J = values.new_zeros(*values.shape, sum(self.sizes), dtype=torch.float64)
        for name, part in by_weights.items():
            J.split(self.sizes, 2)[places[id(own[name])]].copy_(part.reshape(*values.shape, -1))
        return values.double(), by_state.double(), J
