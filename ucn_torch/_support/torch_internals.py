"""Every use of a private name of PyTorch.

A release may drop any of them. Each is therefore looked up when it is needed, and its absence
costs only the feature that it serves.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor

_EAGER_KEYS = ("Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView", "AutogradFunctionality")


def _find(name: str) -> Any:
    """Return the object named `module:attribute`, or None."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _require(name: str, feature: str) -> Any:
    if (found := _find(name)) is None:
        raise RuntimeError(
            f"{feature} needs {name.replace(':', '.')}, which PyTorch {torch.__version__} lacks; "
            "use an earlier PyTorch or a later ucn_torch"
        )
    return found


def is_exporting() -> bool:
    """Whether `torch.export` is tracing, as opposed to `torch.compile`."""
    # In a trace, PyTorch 2.10's `is_exporting` always says yes; the flag behind it is right.
    return getattr(torch.compiler, "_is_exporting_flag", True) and torch.compiler.is_exporting()


def is_transformed() -> bool:
    """Whether a `torch.func` transform may be running. If PyTorch cannot tell, one may."""
    check = getattr(torch._C, "_are_functorch_transforms_active", None)
    return check is None or check()


def is_intercepted(tensor: Tensor) -> bool:
    """Whether a tracer, a mode, a subclass or forward-mode autograd must see each operator."""
    modes = getattr(torch._C, "_len_torch_dispatch_stack", None)
    return (
        type(tensor) not in (Tensor, torch.nn.Parameter)
        or (modes is not None and modes() > 0)
        or is_transformed()
        or torch.jit.is_tracing()
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def extension_library() -> str:
    """Return the file of PyTorch's compiled module, which links to its OpenMP."""
    return _require("torch._C:__file__", "sharing PyTorch's threads")


def is_vmapped(tensor: Tensor) -> bool:
    """Whether `torch.func.vmap` maps over `tensor`, under any number of other transforms."""
    try:
        functorch = torch._C._functorch
        while functorch.is_functorch_wrapped_tensor(tensor):
            if functorch.is_batchedtensor(tensor):
                return True
            tensor = functorch.get_unwrapped(tensor)
    except AttributeError:
        pass
    return False


def at_end_of_backward(callback: Callable[[], None]) -> None:
    """Call `callback` when the running backward pass ends, even in an error."""
    engine = _find("torch.autograd:Variable._execution_engine")
    if engine is None:
        return

    def finish() -> None:
        finalizer()

    # After an error, PyTorch drops its callbacks without calling them.
    finalizer = weakref.finalize(finish, callback)
    engine.queue_callback(finish)


def register_pytree(
    kind: type,
    name: str,
    flatten: Callable[[Any], tuple[list[Tensor], Any]],
    unflatten: Callable[[Any, Any], Any],
    attributes: Callable[[Any], Sequence[str]],
) -> None:
    """Let `kind` be an input of an exported program. `attributes` names a layout's tensors."""
    register = _find("torch.utils._pytree:register_pytree_node")
    key = _find("torch.utils._pytree:GetAttrKey")
    if register is None or key is None:
        return

    def with_keys(value: Any) -> tuple[list[tuple[Any, Tensor]], Any]:
        tensors, layout = flatten(value)
        return list(zip(map(key, attributes(layout)), tensors, strict=True)), layout

    register(kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=with_keys)


@contextmanager
def eager_dispatch() -> Iterator[None]:
    """Inside an operator PyTorch turns autograd off, and in a first call even lazy conjugates."""
    guard = _require("torch._C:_SetExcludeDispatchKeyGuard", "torch.compile")
    with ExitStack() as stack:
        for name in _EAGER_KEYS:
            key = _require(f"torch._C:DispatchKey.{name}", "torch.compile")
            stack.enter_context(guard(key, False))
        yield


@contextmanager
def operators_unrecorded() -> Iterator[None]:
    """Let a running profiler record allocations only, which is four times faster."""
    enable = _find("torch.autograd:_enable_record_function") or (lambda _: None)
    enable(False)
    try:
        yield
    finally:
        enable(True)


@contextmanager
def on_each_operator(notify: Callable[[Any, Any, Any], None]) -> Iterator[None]:
    """Call `notify(operator, arguments, result)` for each dispatched operator, views included."""
    mode = _require("torch.utils._python_dispatch:TorchDispatchMode", "counting operators")

    class Notifying(mode):  # type: ignore[misc, valid-type]
        def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = func(*args, **(kwargs or {}))
            notify(func, args, result)
            return result

    with Notifying():
        yield
