"""The plot of a gathered sweep."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes

from ucn_torch.plots.style import COLOURS, PAGE_WIDTH, literal, saved_figure, series_style
from ucn_torch.runs.sweep import Point, is_number, show, sort_key

_RATE_LABEL = "Sum rate (bit/s/Hz)"
_AXIS_LABELS = {
    "power_dbm": "Power per BS (dBm)",
    "noise_dbm": "Noise (dBm)",
    "cluster_size": "Cluster size",
    "cluster_gap_db": "Cluster gap (dB)",
    "method.iterations": "Iterations",
    "channels.users": "Users",
}
_MOST_TICKS = 9
_LINE_HEIGHT = 0.19  # inches
_LONGEST_VALUE = 32


def plot_sweep(points: Sequence[Point], x: str | None, stem: Path) -> None:
    """Draw the sum rate against the setting `x`, or without one, a bar for each point."""
    if x is None:
        with saved_figure(
            stem, size=(PAGE_WIDTH, 0.8 + 1.5 * _LINE_HEIGHT * len(points))
        ) as figure:
            _draw_bars(figure.subplots(), points)
        return
    curves = defaultdict(list)
    for point in sorted(points, key=lambda point: sort_key(point.settings[x])):
        others = {key: show(value) for key, value in point.settings.items() if key != x}
        curves[tuple(others.items())].append(point)
    with saved_figure(stem, size=(PAGE_WIDTH, max(3.2, _LINE_HEIGHT * len(curves)))) as figure:
        axes = figure.subplots()
        values = sorted((point.settings[x] for point in points), key=sort_key)
        place = (lambda value: value) if all(map(is_number, values)) else show
        ticks = list(dict.fromkeys(map(place, values)))
        for index, curve in enumerate(curves.values()):
            places = [place(point.settings[x]) for point in curve]
            axes.errorbar(
                [ticks.index(at) for at in places] if place is show else places,
                [point.sum_rate for point in curve],
                yerr=_intervals(curve),
                capsize=2,
                elinewidth=0.7,
                label=_label(curve[0], without=x),
                **series_style(index),
            )
        if place is show:
            axes.set_xticks(range(len(ticks)), [literal(_shorten(tick)) for tick in ticks])
        elif len(ticks) <= _MOST_TICKS:
            axes.set_xticks(ticks)
        axes.set(xlabel=_AXIS_LABELS.get(x, literal(x)), ylabel=_RATE_LABEL)
        figure.legend(loc="outside right upper")


def _draw_bars(axes: Axes, points: Sequence[Point]) -> None:
    rows = range(len(points))
    rates = [point.sum_rate for point in points]
    axes.barh(rows, rates, height=0.6, xerr=_intervals(points), capsize=2, color=COLOURS[5])
    axes.set_yticks(rows, [_label(point) for point in points])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set_xlabel(_RATE_LABEL)


def _intervals(points: Sequence[Point]) -> list[float]:
    return [float("nan") if p.sum_rate_ci95 is None else p.sum_rate_ci95 for p in points]


def _label(point: Point, *, without: str | None = None) -> str:
    parts = [
        value if key == "method" else f"{key.rpartition('.')[2]}={_shorten(show(value))}"
        for key, value in point.settings.items()
        if key != without and value is not None
    ]
    return literal(", ".join(parts) or "all runs")


def _shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_VALUE else f"…{text[1 - _LONGEST_VALUE :]}"
