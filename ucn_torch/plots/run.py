"""The convergence plot of one run."""

from pathlib import Path
from typing import Any

from matplotlib.ticker import MaxNLocator

from ucn_torch.plots.style import literal, saved_figure, series_style

_MOST_MARKERS = 12


def plot_convergence(result: dict[str, Any], stem: Path) -> None:
    """Draw the mean sum rate of a `result.json` against the iteration."""
    history = result["history"]
    problems = result["drops"] * result["subcarriers"]
    with saved_figure(stem) as figure:
        axes = figure.subplots()
        axes.plot(history, **series_style(0, markers=len(history) <= _MOST_MARKERS))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        axes.set(
            xlabel="Iteration",
            ylabel=f"{'Mean sum' if problems > 1 else 'Sum'} rate (bit/s/Hz)",
            title=literal(f"{result['method']}: {result['sum_rate']:.6g} bit/s/Hz"),
        )
