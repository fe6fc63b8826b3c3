"""Conversions between dBm and watts, for numbers, lists, arrays and tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def dbm_to_watts(dbm: Any) -> Any:
    """Return the power in watts: 30 dBm is 1 W. A list gives an array.

    Examples:
        >>> dbm_to_watts(30)
        1.0
    """
    if not isinstance(dbm, Tensor | int | float):
        dbm = _as_array("dbm", dbm)
    return 10.0 ** ((dbm - 30.0) / 10.0)


def watts_to_dbm(watts: Any) -> Any:
    """Return the power in dBm: 0 W is minus infinity. A list gives an array.

    Examples:
        >>> watts_to_dbm(0.1)
        20.0
    """
    if isinstance(watts, Tensor):
        return 10.0 * torch.log10(watts) + 30.0
    levels = _as_array("watts", watts)
    if (levels < 0).any():
        raise ValueError(f"a power in watts cannot be negative, got {levels.min()}")
    with np.errstate(divide="ignore"):
        dbm = 10.0 * np.log10(levels) + 30.0
    return dbm if levels.ndim else float(dbm)


def _as_array(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number or several, got {value!r}")
    return array
