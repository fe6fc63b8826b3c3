"""The paper's figures: each curve is the mean over the drops, in a band from least to most."""

import math
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ucn_torch.experiments.paper.figures import Chart, ChartCurve
from ucn_torch.experiments.plotting import (
    COLUMN_WIDTH,
    PAGE_WIDTH,
    method_label,
    method_style,
    saved_figure,
    use_log_time_axis,
)

_X_LABELS = {
    "power_dbm": "Power per BS (dBm)",
    "iteration": "Iteration",
    "seconds": "Wall time (s)",
}
_MARKERS_PER_CURVE = 8
_LEGEND_COLUMNS = {"convergence": 3, "steps": 2}
_LEGEND_LINE_HEIGHT = 0.16  # inches


def plot_chart(name: str, chart: Chart, stem: Path) -> None:
    panels: dict[str, list[ChartCurve]] = {}
    for curve in chart.curves:
        panels.setdefault(curve.panel, []).append(curve)
    first = next(iter(panels.values()))
    is_timed, is_wide = name == "time", len(panels) > 1
    columns = 3 if is_wide else _LEGEND_COLUMNS.get(name, 1)
    height = 2.6 + _LEGEND_LINE_HEIGHT * math.ceil(len(first) / columns)
    is_one_method = len({curve.method for curve in first}) == 1
    with saved_figure(stem, size=(PAGE_WIDTH if is_wide else COLUMN_WIDTH, height)) as figure:
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (title, curves) in zip(row, panels.items(), strict=True):
            axes.set(title=title, xlabel=_X_LABELS[chart.x_name], ylabel="Sum rate (bit/s/Hz)")
            if is_timed:
                _draw_timed(axes, curves)
            elif chart.x_name == "iteration":
                _draw_iterations(axes, curves)
            else:
                _draw_powers(axes, curves)
        handles, labels = row[0].get_legend_handles_labels()
        if is_one_method:
            row[0].set_title(method_label(first[0].method))
            labels = [curve.variant for curve in first]
        # Below the axes, since no place among the curves is free on all channels.
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            columnspacing=1,
            handletextpad=0.5,
        )


def _draw(axes: Axes, curves: list[ChartCurve], index: int, **options: Any) -> None:
    curve = curves[index]
    variant = sum(other.method == curve.method for other in curves[:index])
    style = method_style(curve.method, variant=variant) | options
    if variant > 1:
        # Dashes alone hardly tell a third and a fourth curve of one colour from the first two.
        half = {"fillstyle": ("left", "bottom")[variant % 2], "markerfacecoloralt": "white"}
        style |= half | {"markerfacecolor": "black", "markersize": 5}
    label = ", ".join(filter(None, (method_label(curve.method), curve.variant)))
    low, high = curve.rates.min(0), curve.rates.max(0)
    axes.fill_between(curve.x, low, high, color=style["color"], alpha=0.13, linewidth=0)
    axes.plot(curve.x, curve.rates.mean(0), label=label, **style)


def _draw_powers(axes: Axes, curves: list[ChartCurve]) -> None:
    for index in range(len(curves)):
        _draw(axes, curves, index)
    axes.set_xticks(curves[0].x[:: 1 + len(curves[0].x) // 10])


def _draw_iterations(axes: Axes, curves: list[ChartCurve]) -> None:
    last = int(curves[0].x[-1])
    every = max(1, last // _MARKERS_PER_CURVE)
    for index in range(len(curves)):
        # Staggered, so that curves which coincide can still be told apart.
        first = every * (index + 1) // (len(curves) + 1)
        _draw(axes, curves, index, markevery=(first, every))
    axes.set_xlim(0, last)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))


def _draw_timed(axes: Axes, curves: list[ChartCurve]) -> None:
    """Draw each drop relative to its own WMMSE, since drops differ more than the best methods."""
    reference = next(curve for curve in curves if curve.method == "wmmse")
    shares = [c._replace(rates=100 * c.rates / reference.rates[:, -1:]) for c in curves]
    axes.axhline(100, color="0.4", linewidth=0.6)
    for index in range(len(shares)):
        _draw(axes, shares, index, markevery=[-1])
    axes.set_ylabel("Sum rate (% of WMMSE's final)")
    use_log_time_axis(axes)
    # Close in on where the methods end; a poor start would flatten that.
    ends = [curve.rates[:, -1] for curve in shares]
    low, high = min(end.min() for end in ends), max(end.max() for end in ends)
    span = max(high - low, 2)
    axes.set_ylim(max(0, low - 0.6 * span), high + 0.1 * span)
