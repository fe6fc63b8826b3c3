"""Statistics over users and drops."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# A user below this rate, in bit/s/Hz, counts as switched off: an SINR of -22 dB.
OFF_BELOW = 0.01


def percentiles(rates: np.ndarray) -> dict[str, float]:
    """Return the median and the 5th percentile of all users of all drops."""
    low, median = np.percentile(rates, [5, 50]).tolist()
    return {"median_user_rate": median, "p5_user_rate": low}


def fairness(rates: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    """Return each drop's figures and their means, for `rates` and `weights` `[drops, K]`.

    A user of weight 0 is left out, and a drop with no other users has figures of 0.
    """
    counted = weights > 0
    has_users = counted.any(1)
    with np.errstate(divide="ignore"):
        logarithms = np.log(np.where(counted, rates, 1), dtype=np.float64)
    mean = (weights * logarithms).sum(1) / np.where(has_users, weights.sum(1), 1)
    figures = {
        "geometric_mean_rate": np.exp(mean) * has_users,
        "least_user_rate": np.where(has_users, np.where(counted, rates, np.inf).min(1), 0),
        "users_off": (counted & (rates < OFF_BELOW)).sum(1),
    }
    means = {name: float(values.mean()) for name, values in figures.items()}
    return means | {f"{name}_per_drop": values.tolist() for name, values in figures.items()}


def half_width_95(values: Sequence[float]) -> float:
    """Return half the width of the mean's 95% Student t interval."""
    from scipy.special import stdtrit  # slow to import, and a single run needs no interval

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / count**0.5)
