"""The distribution of the users' rates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

_MARKED = 0.05
# More steps than this are finer than print.
_MOST_STEPS = 2000


def draw_cdf(axes: Axes, rates: np.ndarray, label: str, style: dict[str, Any]) -> float:
    """Draw the empirical CDF of all `rates`, with a marker on its 5th percentile; return that."""
    ordered = np.sort(rates, axis=None)
    low = float(np.percentile(ordered, 100 * _MARKED))
    kept = np.unique(np.linspace(0, len(ordered) - 1, _MOST_STEPS).round().astype(int))
    x, y = np.r_[ordered[0], ordered[kept]], np.r_[0, (kept + 1) / len(ordered)]
    axes.plot(x, y, drawstyle="steps-post", label=label, markevery=[], **style)
    marker: dict[str, Any] = style | {"linestyle": "none"}
    axes.plot(low, _MARKED, zorder=3, clip_on=False, **marker)
    return low


def frame_cdf(axes: Axes) -> None:
    """Label the axes, once all curves are drawn."""
    axes.axhline(_MARKED, color="0.4", linewidth=0.6, zorder=1)
    # A little below 0, so that the axis does not hide the step of users who are off.
    right = axes.get_xlim()[1]
    axes.set(xlabel="User rate (bit/s/Hz)", ylabel="CDF", xlim=(-0.015 * right, right), ylim=(0, 1))
    axes.annotate(
        "5th percentile",
        (1, _MARKED),
        xytext=(-3, 2),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right",
        fontsize=7,
        color="0.3",
    )
