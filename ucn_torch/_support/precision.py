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

# The backward nodes of these operations multiply matrices.
_MULTIPLYING = ("Mm", "Bmm", "Mv", "Addmm", "Addmv", "Baddbmm", "Linalg", "Cholesky")


def _backends() -> tuple[Any, Any]:
    return torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


def _is_reduced() -> bool:
    return any(backend.fp32_precision not in ("ieee", "none") for backend in _backends())


class _Hold:
    """The setting belongs to the process, so the last of several holders restores it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._saved: tuple[str | None, list[str]] | None = None

    def acquire(self, *_: Any) -> None:
        with self._lock:
            self._holders += 1
            if self._saved is None and _is_reduced():
                self._saved = _older_setting(), [backend.fp32_precision for backend in _backends()]
                if self._saved[0] is not None:
                    torch.set_float32_matmul_precision("highest")
                for backend in _backends():
                    backend.fp32_precision = "ieee"

    def release(self, *_: Any) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders or self._saved is None:
                return
            (older, values), self._saved = self._saved, None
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
    tracing = torch.compiler.is_compiling()
    if not tracing:
        _HOLD.acquire()
    try:
        if device.type == "meta":
            yield
        else:
            with torch.autocast(device.type, enabled=False):
                yield
    finally:
        if not tracing:
            _HOLD.release()


def hold_in_backward(outputs: Iterable[Tensor], inputs: Iterable[Tensor]) -> None:
    """Do the same around each product on the way back from `outputs` to `inputs`."""
    if torch.compiler.is_compiling() or not torch.is_grad_enabled() or not _is_reduced():
        return
    seen = {None, *(tensor.grad_fn for tensor in inputs)}
    waiting = [tensor.grad_fn for tensor in outputs]
    while waiting:
        if (node := waiting.pop()) in seen or node is None:
            continue
        seen.add(node)
        waiting.extend(earlier for earlier, _ in node.next_functions)
        if node.name().startswith(_MULTIPLYING):
            node.register_prehook(_HOLD.acquire)
            node.register_hook(_HOLD.release)
