"""Conversions between dBm and watts."""

import math
from typing import TypeVar

import torch
from torch import Tensor

Level = TypeVar("Level", float, Tensor)


def dbm_to_watts(dbm: Level) -> Level:
    """Return the power in watts: 30 dBm is 1 W."""
    return 10.0 ** ((dbm - 30.0) / 10.0)


def watts_to_dbm(watts: Level) -> Level:
    """Return the power in dBm: 0 W is minus infinity."""
    if isinstance(watts, Tensor):
        return 10.0 * torch.log10(watts) + 30.0
    if watts < 0:
        raise ValueError(f"a power in watts cannot be negative, got {watts}")
    return 10.0 * math.log10(watts) + 30.0 if watts else -math.inf
