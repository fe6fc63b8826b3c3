"""The benchmark's figures: rate against wall time with peak memory, and trained layers by time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from ucn_torch.experiments.benchmark.timing import Curve, mean_curve
from ucn_torch.experiments.plotting import (
    PAGE_WIDTH,
    literal,
    method_label,
    method_style,
    saved_figure,
    use_log_time_axis,
)
from ucn_torch.experiments.store import Record
from ucn_torch.experiments.tables import OBJECTIVE_NAMES
from ucn_torch.precoders.registry import DEFAULT_METHOD, REFERENCE_METHOD

# The second panel shows the rates that are this near the highest.
_CLOSE_UP = 0.04
_BAR_HEIGHT = 0.13  # inches
_CURVES_HEIGHT = 2.9


def plot_record(record: Record, stem: Path) -> None:
    """Draw what the record has to show, if anything."""
    if "methods" in record:
        _plot_methods(record, stem)
    elif panels := [row["details"] for row in record["targets"] if "trained" in row["details"]]:
        _plot_trained(panels, stem)


def _plot_methods(record: Record, stem: Path) -> None:
    megabytes = {row["method"]: row["peak_megabytes"] for row in record["methods"]}
    curves = {
        name: mean_curve([Curve(**drop[name]) for drop in record["drops"]]) for name in megabytes
    }
    heights = _CURVES_HEIGHT, 0.6 + _BAR_HEIGHT * len(curves)
    with saved_figure(stem, size=(PAGE_WIDTH, sum(heights))) as figure:
        rates, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
        whole, close_up = rates.subplots(1, 2, sharex=True)
        for axes in (whole, close_up):
            _draw_curves(axes, curves)
        known = " on the estimates" if record["estimated"] else ""
        whole.set_ylabel(f"{OBJECTIVE_NAMES[record['objective']]}{known} (bit/s/Hz)")
        whole.set_title(literal(record["case"]))
        close_up.set_title(f"The top {_CLOSE_UP:.0%}")
        if (best := max(curve.rates[-1] for curve in curves.values())) > 0:
            close_up.set_ylim(best * (1 - _CLOSE_UP), best * (1 + _CLOSE_UP / 20))

        key, memory = below.subplots(1, 2, width_ratios=(3, 2))
        key.axis("off")
        legend = whole.get_legend_handles_labels()
        key.legend(*legend, loc="upper left", ncols=2, frameon=False, fontsize=7, columnspacing=1)
        _draw_memory(memory, megabytes)


def _draw_curves(axes: Axes, curves: Mapping[str, Curve]) -> None:
    for name, curve in curves.items():
        style = method_style(name)
        if len(curve.rates) == 1:
            style["linestyle"] = "none"
        axes.plot(*curve, label=method_label(name), markevery=[-1], **style)
    if REFERENCE_METHOD in curves:
        goal = curves[REFERENCE_METHOD].rates[-1]
        axes.axhline(goal, color="0.4", linewidth=0.6, label="WMMSE's final rate", zorder=1)
    axes.set_xlabel("Wall time (s)")
    use_log_time_axis(axes)


def _draw_memory(axes: Axes, megabytes: Mapping[str, float]) -> None:
    places = range(len(megabytes))
    colours = [method_style(name)["color"] for name in megabytes]
    bars = axes.barh(places, list(megabytes.values()), color=colours)
    axes.bar_label(bars, fmt="%.3g", padding=2, fontsize=7)
    axes.set_yticks(places, [method_label(name) for name in megabytes], fontsize=7)
    axes.set(xlabel="Peak memory of tensors (MB)", xmargin=0.15, ymargin=0.02)
    axes.yaxis.set_inverted(True)
    axes.grid(False, axis="y")


def _plot_trained(panels: list[dict[str, Any]], stem: Path) -> None:
    """One panel for each scenario. A marker is a whole solve of that many iterations or layers."""
    with saved_figure(stem, size=(PAGE_WIDTH, 3.6)) as figure:
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, panel in zip(row, panels, strict=True):
            series = [
                ("Fixed mode, default", panel["fixed"], method_style(DEFAULT_METHOD)),
                (
                    "Fixed mode, tuned for each depth",
                    panel["tuned"],
                    method_style(DEFAULT_METHOD, variant=3),
                ),
                *(
                    (method_label(name), [point], method_style(name) | {"linestyle": "none"})
                    for name, point in panel["trained"].items()
                ),
            ]
            for label, points, style in series:
                times = [1e3 * point["seconds"] for point in points]
                axes.plot(times, [100 * point["share"] for point in points], label=label, **style)
            axes.axhline(100 * panel["goal"], color="0.4", linewidth=0.6, zorder=1)
            axes.set(xlabel="Wall time (ms)", ylabel="Sum rate (% of the best)")
            axes.set_title(literal(panel["scenario"]))
            axes.set_xlim(left=0)
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
