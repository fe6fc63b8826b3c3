"""The plots of a gathered sweep."""

import math
import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ucn_torch.experiments.gather.pooling import SweepPoint
from ucn_torch.experiments.gather.runs import sort_key
from ucn_torch.experiments.plotting import (
    COLUMN_WIDTH,
    PAGE_WIDTH,
    draw_cdf,
    frame_cdf,
    literal,
    method_label,
    method_style,
    saved_figure,
    series_style,
    shorten,
)
from ucn_torch.experiments.tables import is_number, show

_RATE_LABEL = "Sum rate (bit/s/Hz)"
_AXIS_LABELS = {
    "power_dbm": "Power per BS (dBm)",
    "noise_dbm": "Noise (dBm)",
    "antenna_power_dbm": "Power per antenna (dBm)",
    "estimation_error_db": "Estimation error (dB)",
    "cluster_size": "Links per user",
    "cluster_gap_db": "Cluster gap (dB)",
    "streams": "Streams per user",
    "max_users": "Most users per BS",
    "method.iterations": "Iterations",
    "method.rates": "Rate per user (bit/s/Hz)",
    "channels.users": "Users",
    "channels.access_points": "Access points",
    "channels.pilots": "Pilots",
    "channels.rx_antennas": "Antennas per user",
}
_OBJECTIVES = {"sum_rate": "sum rate", "proportional_fair": "proportional fairness"}
_CLUSTER_RULES = {
    "strongest": "Strongest BSs",
    "optimized": "Optimized, one size for all",
    "optimized_mean": "Optimized, in the mean",
}
# The settings that `SweepPoint.method` already shows.
_NAMING = ("method", "method.checkpoint")
_MOST_TICKS = 9
_MOST_PANELS = 12
_LINE_HEIGHT = 0.19  # inches
_LABEL_WIDTH = 49  # letters that fit a column


class _Curve(NamedTuple):
    """The points that differ only in the setting on the horizontal axis."""

    points: list[SweepPoint]
    label: str
    style: dict[str, Any]


def plot_sweep(points: Sequence[SweepPoint], x: str | None, stem: Path) -> None:
    """Draw the sum rate against the setting `x`, or without one, a bar for each point."""
    curves = _curves(points, x)
    if x is None:
        size = (PAGE_WIDTH, 0.8 + 1.5 * _LINE_HEIGHT * _lines(curves))
        with saved_figure(stem, size=size) as figure:
            _draw_bars(figure.subplots(), curves)
        return
    with saved_figure(stem, size=(PAGE_WIDTH, max(3.2, _LINE_HEIGHT * _lines(curves)))) as figure:
        axes = figure.subplots()
        values = _values(points, x)
        is_numeric = all(map(is_number, values))
        for curve in curves:
            places = [point.settings[x] for point in curve.points]
            rates, intervals = _sum_rates(curve.points)
            axes.errorbar(
                places if is_numeric else [values.index(place) for place in places],
                rates,
                yerr=intervals,
                capsize=2,
                elinewidth=0.7,
                label=curve.label,
                **curve.style,
            )
        if not is_numeric:
            axes.set_xticks(range(len(values)), [_value_label(x, value) for value in values])
        elif len(values) <= _MOST_TICKS:
            axes.set_xticks(values)
        axes.set(xlabel=_AXIS_LABELS.get(x, literal(x)), ylabel=_RATE_LABEL)
        # The interval of a few drops can reach below 0.
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 0))
        figure.legend(loc="outside right upper")


def plot_rate_cdfs(points: Sequence[SweepPoint], x: str | None, rates: str, stem: Path) -> None:
    """Draw the CDF of each point's `rates`, with a panel for each value of the setting `x`."""
    x = None if x in _NAMING else x
    curves = _curves(points, x)
    values = [None] if x is None else _values(points, x)
    kept = np.unique(np.linspace(0, len(values) - 1, _MOST_PANELS).round().astype(int))
    columns = min(len(kept), 2 if len(kept) == 4 else 3)
    rows, legend_columns = math.ceil(len(kept) / columns), min(columns, 2)
    height = 2.4 * rows + _LINE_HEIGHT * math.ceil(_lines(curves) / legend_columns)
    with saved_figure(stem, size=(PAGE_WIDTH if columns > 1 else COLUMN_WIDTH, height)) as figure:
        handles: dict[str, Artist] = {}
        for panel, value in enumerate(values[index] for index in kept):
            axes = figure.add_subplot(rows, columns, panel + 1)
            for curve in curves:
                for point in curve.points:
                    if x is None or point.settings[x] == value:
                        draw_cdf(axes, np.asarray(point.values(rates)), curve.label, curve.style)
            frame_cdf(axes)
            if rates == "hardening_rates":
                axes.set_xlabel("User rate by the hardening bound (bit/s/Hz)")
            if x is not None:
                axes.set_title(f"{_AXIS_LABELS.get(x, literal(x))}: {_value_label(x, value)}")
            lines, labels = axes.get_legend_handles_labels()
            handles |= zip(labels, lines, strict=True)
        figure.legend(
            handles.values(),
            handles.keys(),
            loc="outside lower center",
            ncols=legend_columns,
            frameon=False,
            handlelength=4,  # shows the dashes beside the marker
        )


def _curves(points: Sequence[SweepPoint], x: str | None) -> list[_Curve]:
    grouped = defaultdict(list)
    for point in points:
        grouped[show({k: value for k, value in point.settings.items() if k != x})].append(point)
    objectives = {(point.method, point.settings.get("objective")) for point in points}
    # Each method's sum-rate curve comes first, so that it keeps the look of its other plots.
    ordered = sorted(
        grouped.values(),
        key=lambda members: (members[0].method, members[0].settings.get("objective") != "sum_rate"),
    )
    # Where the rule for clusters tells the curves of one method apart, it takes the method's place.
    by_rule = x != "clusters" and "clusters" in points[0].settings
    is_unnamed = x in _NAMING or (by_rule and len({point.method for point in points}) == 1)
    curves: list[_Curve] = []
    variants: Counter[str] = Counter()
    for members in ordered:
        first = members[0]
        has_rival = (first.method, "proportional_fair") in objectives
        parts = [] if is_unnamed else [method_label(first.method)]
        for key, value in first.settings.items():
            if key == "objective" != x:
                parts += [_OBJECTIVES.get(value, literal(value))] if has_rival else []
            elif key == "clusters" != x:
                parts.append(_CLUSTER_RULES.get(value, literal(value)))
            elif key not in (x, *_NAMING) and value is not None:
                parts.append(literal(f"{key.rpartition('.')[2]}={shorten(show(value))}"))
        style = method_style(first.method, variant=variants[first.method])
        variants[first.method] += 1
        members.sort(key=lambda point: sort_key(point.settings.get(x or "")))
        label = textwrap.fill(", ".join(parts), _LABEL_WIDTH, break_long_words=False) or "All runs"
        curves.append(_Curve(members, label, series_style(len(curves)) if is_unnamed else style))
    return curves


def _lines(curves: Sequence[_Curve]) -> int:
    return sum(len(curve.label.splitlines()) for curve in curves)


def _values(points: Sequence[SweepPoint], x: str) -> list[Any]:
    values = sorted((point.settings[x] for point in points), key=sort_key)
    return [value for index, value in enumerate(values) if value not in values[:index]]


def _value_label(key: str, value: Any) -> str:
    return method_label(value) if key in _NAMING and value else literal(shorten(show(value)))


def _draw_bars(axes: Axes, curves: Sequence[_Curve]) -> None:
    rows = range(len(curves))
    rates, intervals = _sum_rates([curve.points[0] for curve in curves])
    colours = [curve.style["color"] for curve in curves]
    axes.barh(rows, rates, height=0.6, xerr=intervals, capsize=2, color=colours, ecolor="0.35")
    axes.set_yticks(rows, [curve.label for curve in curves])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set(xlabel=_RATE_LABEL, xlim=(0, None))


def _sum_rates(points: Sequence[SweepPoint]) -> np.ndarray:
    """Return the means and the intervals' half widths, which are NaN for one drop."""
    return np.array([point.estimate("sum_rate") for point in points], dtype=float).T
