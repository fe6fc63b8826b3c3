"""Argument checks that name the argument and the cause."""

import math
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.torch_internals import is_vmapped


def check_int(name: str, value: Any, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    minimum: float = -math.inf,
    maximum: float = math.inf,
) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    # `torch.compile` cannot trace `math.isfinite` of a number that changes between calls.
    if not abs(number) <= sys.float_info.max:
        raise ValueError(f"{name} must be finite, got {value}")
    if number <= above:
        raise ValueError(f"{name} must be above {above:g}, got {value}")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, got {value}")
    if number > maximum:
        raise ValueError(f"{name} must be at most {maximum:g}, got {value}")
    return number


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return value


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def has_values(tensor: Tensor) -> bool:
    """Whether the host may read `tensor`: not on the meta device, and not while tracing."""
    return not (torch.compiler.is_compiling() or tensor.is_meta)


def first_index(mask: Tensor) -> list[int]:
    return mask.nonzero()[0].tolist()


def refuse_vmap(name: str, tensor: Tensor) -> None:
    """Checks and the choice of a method's form read values, which `torch.func.vmap` forbids."""
    if has_values(tensor) and is_vmapped(tensor):
        raise TypeError(
            f"torch.func.vmap cannot map over {name}; use batch axes instead: any leading "
            "axes of a Problem's arguments are solved as one batch"
        )


def check_finite(name: str, tensor: Tensor) -> None:
    refuse_vmap(name, tensor)
    # One cheap pass first: a sum is finite only if every term is.
    if not has_values(tensor) or tensor.detach().sum().isfinite():
        return
    bad = ~tensor.isfinite()
    if bad.any():
        index = first_index(bad)
        kind = "NaN" if tensor[tuple(index)].isnan() else "infinity"
        where = f" at index {index} ({int(bad.sum())} non-finite in all)" if index else ""
        raise ValueError(f"{name} holds {kind}{where}")


def check_format_version(record: Any, path: object, newest: int) -> int:
    """Return the `format_version` of a record from `path`, unless it is missing or too new."""
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is damaged: it has no format version")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this ucn_torch reads only up to {newest}: "
            "upgrade ucn_torch"
        )
    return version
