"""The benchmark's figure: rate against wall time, and peak memory."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes

from ucn_torch.benchmark.timing import Curve
from ucn_torch.plots.style import PAGE_WIDTH, literal, saved_figure, series_style, use_log_time_axis

# The second panel shows the rates that are this near the highest.
_CLOSE_UP = 0.04
_LONGEST_LABEL = 28


def plot_benchmark(
    curves: Mapping[str, Curve],
    megabytes: Mapping[str, float],
    stem: Path,
    *,
    goal: float | None,
    title: str,
) -> None:
    """Draw each method's curve with a marker at its end. `goal` is WMMSE's final rate."""
    labels = [_label(name) for name in curves]
    with saved_figure(stem, size=(PAGE_WIDTH, 4.8)) as figure:
        rates, below = figure.subfigures(2, 1, height_ratios=(3, 2), squeeze=False).flat
        whole, close_up = rates.subplots(1, 2, sharex=True)
        for axes in (whole, close_up):
            _draw_curves(axes, curves, labels, goal)
        whole.set(ylabel="Sum rate (bit/s/Hz)", title=literal(title))
        close_up.set_title(f"The top {_CLOSE_UP:.0%}")
        if (best := max(curve.rates[-1] for curve in curves.values())) > 0:
            close_up.set_ylim(best * (1 - _CLOSE_UP), best * (1 + _CLOSE_UP / 20))

        key, memory = below.subplots(1, 2, width_ratios=(5, 4))
        key.axis("off")
        key.legend(*whole.get_legend_handles_labels(), loc="upper left", ncols=2, frameon=False)
        colours = [series_style(index)["color"] for index in range(len(curves))]
        bars = memory.barh(range(len(curves)), [megabytes[name] for name in curves], color=colours)
        memory.bar_label(bars, fmt="%.3g", padding=2, fontsize=7)
        memory.set_yticks(range(len(curves)), labels, fontsize=7)
        memory.set(xlabel="Peak memory of a solve's tensors (MB)", xmargin=0.1, ymargin=0.02)
        memory.yaxis.set_inverted(True)
        memory.grid(False, axis="y")


def _draw_curves(
    axes: Axes, curves: Mapping[str, Curve], labels: list[str], goal: float | None
) -> None:
    for index, (curve, label) in enumerate(zip(curves.values(), labels, strict=True)):
        style = series_style(index)
        if len(curve.rates) == 1:
            style["linestyle"] = "none"
        axes.plot(*curve, label=label, markevery=[-1], **style)
    if goal is not None:
        axes.axhline(goal, color="0.4", linewidth=0.6, label="WMMSE's final rate", zorder=1)
    axes.set_xlabel("Wall time (s)")
    use_log_time_axis(axes)


def _label(name: str) -> str:
    return literal(name if len(name) <= _LONGEST_LABEL else f"…{name[1 - _LONGEST_LABEL :]}")
