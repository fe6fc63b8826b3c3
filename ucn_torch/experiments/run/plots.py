"""The plots of one run."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ucn_torch.experiments.plotting import (
    draw_cdf,
    frame_cdf,
    method_label,
    method_style,
    saved_figure,
)
from ucn_torch.experiments.run.result import method_of

_MOST_MARKERS = 12
_HISTORIES = {
    "sum_rate": "Sum rate",
    "geometric_mean_rate": "Geometric mean rate",
    "least_rate": "Minimum user rate",
    "power": "Total power",
}


def plot_convergence(result: dict[str, Any], stem: Path) -> None:
    """Draw the `history` of a `result.json` against the iteration."""
    history, method = result["history"], method_of(result)
    on = " on the estimates" if "sum_rate_on_estimates" in result else ""
    if result["settings"].get("rate") == "hardening":
        on += ", by the hardening bound"
    if result["design_subcarriers"] < result["group_size"]:
        on += f", on {result['design_subcarriers']} subcarriers a group"
    unit = "W" if result["history_of"] == "power" else "bit/s/Hz"
    with saved_figure(stem) as figure:
        axes = figure.subplots()
        axes.plot(history, **method_style(method, markers=len(history) <= _MOST_MARKERS))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        axes.set(
            xlabel="Iteration",
            ylabel=f"{_HISTORIES[result['history_of']]} ({unit})",
            title=f"{_title(result)}\n{history[-1]:.6g} {unit}{on}",
        )


def plot_user_rates(
    result: dict[str, Any], rates: np.ndarray, hardening_rates: np.ndarray | None, stem: Path
) -> None:
    """Draw the CDF of the users' `rates` in all drops, and of their hardening bounds."""
    method = method_of(result)
    with saved_figure(stem) as figure:
        axes = figure.subplots()
        low = draw_cdf(axes, rates, "Users know their gain", method_style(method))
        if hardening_rates is not None:
            draw_cdf(axes, hardening_rates, "Hardening bound", method_style(method, variant=1))
            figure.legend(loc="outside lower center", ncols=2, frameon=False)
        frame_cdf(axes)
        axes.set_title(f"{_title(result)}\n5th percentile: {low:.3f} bit/s/Hz")


def _title(result: dict[str, Any]) -> str:
    fair = ", proportional fairness" if result["history_of"] == "geometric_mean_rate" else ""
    return method_label(method_of(result)) + fair
