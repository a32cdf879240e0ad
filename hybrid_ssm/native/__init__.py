"""The compiled core: choosing it, and calling its kernels on CPU tensors."""

import ctypes
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterable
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


PLAIN = (Tensor, torch.nn.Parameter)  # the types whose numbers are simply in memory

_RUNNABLE = {"AVX512": ["avx512", "avx2"], "AVX2": ["avx2"]}
_SETS = [
    name
    for name in [*_RUNNABLE.get(torch.backends.cpu.get_cpu_capability(), []), "portable"]
    if find_spec(f"{__name__}._{name}")
]


def instruction_sets() -> list[str]:
    """The builds of the core that are installed and that this processor runs, best first."""
    return _SETS


def instruction_set() -> str | None:
    """The build in use: the best, or the one that ``HYBRID_SSM_SIMD`` names."""
    available = instruction_sets()
    wanted = os.environ.get("HYBRID_SSM_SIMD")
    if wanted and wanted not in available:
        raise InputError(f"HYBRID_SSM_SIMD: expected one of {available}, got {wanted!r}")
    return wanted or next(iter(available), None)


def chosen(
    backend: Backend, *tensors: Tensor | None, obstacle: str | None = None, operator: bool = False
) -> bool:
    """Whether the core is to do the work on these tensors.

    ``obstacle`` is the caller's own reason why it cannot, if there is one. A kernel that is an
    ``operator`` also serves where gradients are wanted, and in traced programs.
    """
    if backend not in (None, "torch", "native"):
        raise InputError(f"backend: expected 'torch', 'native' or None, got {backend!r}")
    refuse_jit()
    if backend == "torch":
        return False
    obstacle = obstacle or _obstacle([each for each in tensors if each is not None], operator)
    if not obstacle and not instruction_sets():
        obstacle = "hybrid_ssm was installed without its compiled core"
        if backend is None:
            warn_once(f"{obstacle}, so it runs on torch, more slowly. {_REMEDY}")
    if obstacle and backend == "native":
        raise InputError(f"backend='native' cannot serve: {obstacle}")
    return not obstacle


def symbolic() -> bool:
    """Whether a program is being recorded, as by torch.compile, so that no value can be read."""
    return torch.compiler.is_compiling() or any(map(torch._C._get_dispatch_mode, _RECORDERS))


def traced() -> bool:
    """Whether tensors are stand-ins: in a `symbolic` program, or under torch.func."""
    return symbolic() or torch._C._are_functorch_transforms_active() or _forward_mode()


def wants_gradient(tensors: Iterable[Tensor]) -> bool:
    """Whether autograd is to record what is done to any of these."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def unwrapped(value: Tensor) -> Tensor:
    """The numbers behind a tensor of torch.func: under vmap, those of all calls, in any order."""
    return value if torch.compiler.is_compiling() else torch.func.debug_unwrap(value)


def refuse_jit() -> None:
    """Refuse torch.jit.trace, which would record one call's result or branches as constants."""
    if torch.jit.is_tracing():
        raise InputError(
            "torch.jit.trace cannot record a filter: use torch.export or torch.compile"
        )


def cast(value: Tensor, dtype: torch.dtype) -> Tensor:
    """``value.to(dtype)``, which takes a microsecond even when it has nothing to do."""
    return value if value.dtype == dtype else value.to(dtype)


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
    if traced() or values.dtype not in (torch.float64, torch.float32):
        return False
    if not (values.is_cpu and values.is_contiguous() and instruction_sets()):
        return False
    arrays = {"values": _array(values).reshape(-1)}
    size = values.shape[-1] if covariances else 0
    return not _module(instruction_sets()[0]).run("screen", arrays, {"size": size}, 1, 0)


def run(kernel: str, *failures: str, **arguments: Tensor | float | None) -> None:
    """Run a kernel, which fills its outputs in place.

    Tensors are float64, float32 or int64. Their last dimensions, those of one vector or matrix,
    must be contiguous; the leading ones may be expanded, and broadcast if their size is 1.
    ``None`` leaves an argument out. If the kernel breaks down, the error gives the sequence, the
    frame and then the one of the ``failures`` that it names, by default the first.
    """
    arrays, numbers = {}, {}
    for name, value in arguments.items():
        if isinstance(value, Tensor):
            arrays[name] = _array(value)
        elif value is not None:
            numbers[name] = float(value)
    threads = torch.get_num_threads(), _team() if os.getpid() == _FIRST_PROCESS else 0
    where = _module(instruction_set()).run(kernel, arrays, numbers, *threads)
    if where:
        raise NumericalError(f"sequence {where[0]}, frame {where[1]}: {failures[where[2]]}")


def entry() -> Callable[..., tuple[int, ...] | None]:
    """What `run` calls, for a caller to whom a microsecond counts.

    It takes a kernel, its NumPy arrays and its numbers by name, the count of threads, and 0. It
    returns where the kernel broke down, if it did.
    """
    return _module(instruction_set()).run


_REMEDY = "Install a C++17 compiler and Python's headers, then install hybrid-ssm again."


_RECORDERS = (torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY)


def _array(value: Tensor) -> np.ndarray:
    return value.numpy(force=value.requires_grad or value.is_neg())  # forcing is slower


def _forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def _obstacle(tensors: list[Tensor], operator: bool) -> str | None:
    if not all(tensor.is_cpu for tensor in tensors):
        return "it takes CPU tensors only"
    if _forward_mode():
        return "it computes no forward-mode derivatives"
    if operator:
        return None
    if wants_gradient(tensors):
        return "it computes no gradients for this function"
    if torch._C._are_functorch_transforms_active():
        return "it does not run this function under torch.func"
    if torch.compiler.is_exporting():
        return "torch.export cannot record this function's kernel"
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
def warn_once(message: str) -> None:
    """Say why the core does not serve."""
    warnings.warn(message, stacklevel=4)
