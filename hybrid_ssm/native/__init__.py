"""The compiled core: choosing it, and calling its kernels on CPU tensors."""

import ctypes
import multiprocessing
import os
import sys
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from hybrid_ssm.errors import InputError, NumericalError

Backend = Literal["torch", "native"] | None

# OpenMP's threads do not survive a fork, so a child process starts threads of its own.
_FIRST_PROCESS = None if multiprocessing.parent_process() else os.getpid()


@cache
def instruction_sets() -> list[str]:
    """The builds of the core that are installed and that this processor runs, best first."""
    runnable = {"AVX512": ["avx512", "avx2"], "AVX2": ["avx2"]}
    names = [*runnable.get(torch.backends.cpu.get_cpu_capability(), []), "portable"]
    return [name for name in names if find_spec(f"{__name__}._{name}")]


def instruction_set() -> str | None:
    """The build in use: the best, or the one that ``HYBRID_SSM_SIMD`` names."""
    available = instruction_sets()
    wanted = os.environ.get("HYBRID_SSM_SIMD")
    if wanted and wanted not in available:
        raise InputError(f"HYBRID_SSM_SIMD: expected one of {available}, got {wanted!r}")
    return wanted or next(iter(available), None)


def chosen(backend: Backend, *tensors: Tensor | None, obstacle: str | None = None) -> bool:
    """Whether the core is to do the work on these tensors.

    ``obstacle`` is the caller's own reason why it cannot, if there is one.
    """
    if backend not in (None, "torch", "native"):
        raise InputError(f"backend: expected 'torch', 'native' or None, got {backend!r}")
    if backend == "torch":
        return False
    obstacle = obstacle or _obstacle([tensor for tensor in tensors if tensor is not None])
    if not obstacle and not instruction_sets():
        obstacle = "hybrid_ssm was installed without its compiled core"
        if backend is None:
            _warn_once(f"{obstacle}, so it runs on torch, more slowly. {_REMEDY}")
    if obstacle and backend == "native":
        raise InputError(f"backend='native' cannot serve: {obstacle}")
    return not obstacle


def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """An output for a kernel. NumPy's large arrays come already zeroed, and on huge pages."""
    return torch.from_numpy(np.zeros(shape, str(dtype).removeprefix("torch.")))


def empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """An output that a kernel will fill completely."""
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def screen(values: Tensor, covariances: bool = False) -> bool:
    """A quick test: true only if all values are finite, and exactly symmetric and positive
    definite if they are ``covariances (..., n, n)``. False also where the core cannot tell.
    """
    plain = values.dtype in (torch.float64, torch.float32) and values.is_contiguous()
    if not (plain and instruction_sets()) or _obstacle([values]):
        return False
    arrays = {"values": values.numpy(force=True).reshape(-1)}
    size = values.shape[-1] if covariances else 0
    return not _module(instruction_sets()[0]).run("screen", arrays, {"size": size}, 1, 0)


def run(kernel: str, failure: str, **arguments: Tensor | float | None) -> None:
    """Run a kernel, which fills its outputs in place.

    Tensors are float64, float32 or int64. Their last dimensions, those of one vector or matrix,
    must be contiguous; the leading ones may be expanded. ``None`` leaves an argument out. If the
    kernel breaks down, the error gives the sequence, the frame and then ``failure``.
    """
    arrays, numbers = {}, {}
    for name, value in arguments.items():
        if isinstance(value, Tensor):
            arrays[name] = value.numpy(force=True)
        elif value is not None:
            numbers[name] = float(value)
    threads = torch.get_num_threads(), _team() if os.getpid() == _FIRST_PROCESS else 0
    where = _module(instruction_set()).run(kernel, arrays, numbers, *threads)
    if where:
        raise NumericalError(f"sequence {where[0]}, frame {where[1]}: {failure}")


_REMEDY = "Install a C++17 compiler and Python's headers, then install hybrid-ssm again."


def _obstacle(tensors: list[Tensor]) -> str | None:
    if not all(tensor.is_cpu for tensor in tensors):
        return "it takes CPU tensors only"
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return "it computes no gradients"
    if torch._C._are_functorch_transforms_active():
        return "it does not run under torch.func"
    return None


@cache
def _team() -> int:
    """The address of the function that runs work on torch's OpenMP threads, or 0."""
    start = sys.platform == "linux" and getattr(ctypes.CDLL(None), "GOMP_parallel", None)
    return (ctypes.cast(start, ctypes.c_void_p).value or 0) if start else 0


@cache
def _module(name: str) -> ModuleType:
    return import_module(f"{__name__}._{name}")


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=4)
