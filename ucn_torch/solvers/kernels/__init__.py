"""The one place that chooses between an operator's PyTorch definition and its native kernel.

A function marked `@operator` is the definition. Its kernel has the same name and arguments, and is
listed in `native.py`.
"""

import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from importlib import import_module
from types import ModuleType
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from ucn_torch._support.checks import check_flag, has_values
from ucn_torch._support.torch_internals import is_intercepted
from ucn_torch.solvers.kernels.openmp import survive_forks

P = ParamSpec("P")
R = TypeVar("R")


class _Choice(threading.local):
    kernels: ModuleType | None = None


_CHOICE = _Choice()
_enabled = True
# On import, since a worker may be the first to use the kernels.
survive_forks()


def set_native(enabled: bool) -> None:
    """Turn the native CPU kernels on or off for this process. They are on by default.

    They serve complex64 solves on a CPU that need no gradient. Every other solve runs in plain
    PyTorch, as all do when they are off. The two paths agree up to rounding.

    Examples:
        >>> from ucn_torch import set_native
        >>> set_native(False)
        >>> set_native(True)
    """
    global _enabled
    _enabled = check_flag("set_native's argument", enabled)


def path_for(device: torch.device | str, dtype: torch.dtype) -> str:
    """Return `native` or `plain`: how channels of this kind are solved, without gradients."""
    suits = _enabled and torch.device(device).type == "cpu" and dtype == torch.complex64
    return "native" if suits and _kernels() is not None else "plain"


def native_kernels(tensors: Iterable[Tensor]) -> AbstractContextManager[None]:
    """Run this thread's operators natively, if a computation on these tensors allows that."""
    suits = not torch.compiler.is_compiling() and _enabled and all(map(_suits_kernels, tensors))
    return _choosing(_kernels() if suits else None)


def plain_operators() -> AbstractContextManager[None]:
    """Run this thread's operators in PyTorch, for a computation that uses autograd itself."""
    return _choosing(None)


def untracked() -> AbstractContextManager[object]:
    """On the native path, spare small operators autograd's bookkeeping: a tenth of their time.

    Tensors made within are PyTorch's inference tensors, so they should not reach the caller.
    """
    is_plain = torch.compiler.is_compiling() or _CHOICE.kernels is None
    return nullcontext() if is_plain else torch.inference_mode()


def kernel_flops(call: Callable[[], object]) -> float:
    """Return the real flops of the products and factorisations that kernels do during `call`."""
    if (kernels := _kernels()) is None:
        return 0.0
    with kernels.counting_flops() as counts:
        call()
    return math.fsum(counts)


def operator(definition: Callable[P, R]) -> Callable[P, R]:
    """Let the native kernel of the same name stand in for `definition` within `native_kernels`."""

    @wraps(definition)
    def call(*arguments: P.args, **options: P.kwargs) -> R:
        if torch.compiler.is_compiling() or _CHOICE.kernels is None:
            return definition(*arguments, **options)
        return getattr(_CHOICE.kernels, definition.__name__)(*arguments, **options)

    return call


@contextmanager
def _choosing(kernels: ModuleType | None) -> Iterator[None]:
    if torch.compiler.is_compiling():
        yield
        return
    outer, _CHOICE.kernels = _CHOICE.kernels, kernels
    try:
        yield
    finally:
        _CHOICE.kernels = outer


def _suits_kernels(tensor: Tensor) -> bool:
    needs_gradient = tensor.requires_grad and torch.is_grad_enabled()
    is_readable = tensor.is_cpu and has_values(tensor) and not is_intercepted(tensor)
    return is_readable and tensor.dtype != torch.complex128 and not needs_gradient


@cache
def _kernels() -> ModuleType | None:
    try:
        native = import_module(f"{__name__}.native")
        native.self_test()
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        warnings.warn(
            f"the native kernels cannot load, so solves run in plain PyTorch, which is slower "
            f"({type(error).__name__}: {reason})",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return native
