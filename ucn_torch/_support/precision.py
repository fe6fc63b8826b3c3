"""Full single precision for the solvers' products, whatever the caller has chosen.

TF32 keeps 10 bits of a product's inputs, and half precision cannot hold the range of channel
gains. Nulls are then too shallow, and Gram matrices indefinite.
"""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ucn_torch._support.torch_internals import at_end_of_backward

# The backward nodes of these operations multiply matrices.
_MULTIPLYING = ("Mm", "Bmm", "Mv", "Addmm", "Addmv", "Baddbmm", "Linalg", "Cholesky")


def _backends() -> tuple[Any, Any]:
    return torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def _is_reduced() -> bool:
    return any(backend.fp32_precision not in ("ieee", "none") for backend in _backends())


class _Hold:
    """The setting belongs to the process, so the last of several holders restores it.

    Nothing is counted. Releasing twice is harmless, and each holder checks the setting itself.
    """

    def __init__(self) -> None:
        # A finalizer may release in the middle of another call on its thread.
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._saved: tuple[str | None, list[str]] | None = None

    def is_needed(self) -> bool:
        """Whether the caller chose reduced precision, though another thread may be holding it."""
        with self._lock:
            return self._saved is not None or _is_reduced()

    def acquire(self, holder: object) -> None:
        with self._lock:
            self._holders.add(holder)
            if _is_reduced():
                self._saved = _older_setting(), [backend.fp32_precision for backend in _backends()]
                if self._saved[0] is not None:
                    torch.set_float32_matmul_precision("highest")
                for backend in _backends():
                    backend.fp32_precision = "ieee"

    def release(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(holder)
            if self._holders or self._saved is None:
                return
            (older, values), self._saved = self._saved, None
            if _is_reduced():
                return  # the caller has chosen anew
            if older is not None:
                torch.set_float32_matmul_precision(older)
            for backend, value in zip(_backends(), values, strict=True):
                # A value that was inherited from a wider setting stays inherited.
                backend.fp32_precision = "none"
                if backend.fp32_precision != value:
                    backend.fp32_precision = value


def _older_setting() -> str | None:
    """PyTorch has two interfaces, and refuses to read the older if the newer disagrees."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


_HOLD = _Hold()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32, and put them back afterwards."""
    holder = None if torch.compiler.is_compiling() else object()
    try:
        if holder is not None:
            _HOLD.acquire(holder)
        if device.type == "meta":
            yield
        else:
            with torch.autocast(device.type, enabled=False):
                yield
    finally:
        if holder is not None:
            _HOLD.release(holder)


def hold_in_backward(outputs: Iterable[Tensor], inputs: Iterable[Tensor]) -> None:
    """Do the same around each product on the way back from `outputs` to `inputs`."""
    if torch.compiler.is_compiling() or not torch.is_grad_enabled() or not _HOLD.is_needed():
        return
    seen = {None, *(tensor.grad_fn for tensor in inputs)}
    waiting = [tensor.grad_fn for tensor in outputs]
    while waiting:
        if (node := waiting.pop()) in seen or node is None:
            continue
        seen.add(node)
        waiting.extend(earlier for earlier, _ in node.next_functions)
        if node.name().startswith(_MULTIPLYING):
            _hold_around(node)


def _hold_around(node: Node) -> None:
    holder = object()

    def before(_: Any) -> None:
        # A node that raises, on Ctrl-C or out of memory, never reaches its second hook.
        at_end_of_backward(lambda: _HOLD.release(holder))
        _HOLD.acquire(holder)

    node.register_prehook(before)
    node.register_hook(lambda *_: _HOLD.release(holder))
