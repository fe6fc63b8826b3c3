"""Decide which subcarriers start from their neighbour's precoder.

A precoder made for other channels favours the wrong users, and a local method stays with them. So a
chain of warm starts ends once the channels have moved away from those that it began on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ucn_torch.problem import Problem
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.core.selection import is_crowded

# Down to this correlation, a warm start ended within 1% of a cold one on Rayleigh and UMa channels.
# On crowded networks, the best users to serve change sooner.
MIN_CORRELATION, MIN_CORRELATION_IF_CROWDED = 0.95, 0.99


class Chain(NamedTuple):
    """For each drop, the last precoder, and the channels of the last cold start."""

    previous: np.ndarray
    anchor: np.ndarray


def still_fits(correlations: np.ndarray, problem: Callable[[], Problem]) -> np.ndarray:
    """Return which drops may start warm. `problem` builds them, one instance a drop, if needed."""
    fits = correlations >= MIN_CORRELATION
    doubtful = fits & (correlations < MIN_CORRELATION_IF_CROWDED)
    if not doubtful.any():
        return fits
    return fits & ~(doubtful & is_crowded(network_of(problem())).cpu().numpy())


def correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the users' mean of `2 |a^H b| / (|a|^2 + |b|^2)`, for channels `[drops, B, K, ...]`.

    It is 1 if each user's channel is the same but for a phase, which no rate depends on.
    """
    a, b = (part.reshape(*part.shape[:3], -1).astype(complex) for part in (first, second))
    overlap = abs((a.conj() * b).sum((1, 3)))
    energy = (abs(a) ** 2 + abs(b) ** 2).sum((1, 3))
    return np.divide(2 * overlap, energy, out=np.ones_like(energy), where=energy > 0).mean(1)
