"""One look for every figure: sized for a journal column, and legible in grey or colour-blind."""

import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, NullFormatter

from ucn_torch._support.atomic import atomic_path
from ucn_torch.precoders.registry import METHODS

# Widths in inches of one and two columns of an IEEE journal.
COLUMN_WIDTH = 3.5
PAGE_WIDTH = 7.16

# The palette of Okabe and Ito, with grey for its yellow, which is too pale for lines.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#808080")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
LINE_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


class _Look(NamedTuple):
    label: str
    colour: str
    marker: str
    dashes: int  # an index into LINE_STYLES


# Shipped weights, by the first word of their names.
_SCENARIOS = {
    "uma": ("UMa", "#332288"),
    "cellfree": ("cell-free", "#AA4499"),
    "dense": ("dense", "#117733"),
    "mimo": ("MIMO", "#8C510A"),
}
_DEPTH_MARKERS = {"1": "<", "2": ">", "3": "^", "5": "d", "10": "H"}
# For users' own methods and weights.
_SPARE_COLOURS = ("#CC3311", "#117733", "#EE3377", "#8C510A", "#6F4C9B")
_SPARE_MARKERS = ("*", "x", "+", "d", "1", "8", "2")
_LONGEST_LABEL = 32
# The share of users that a CDF marks.
_MARKED = 0.05
# A CDF with more steps than this is finer than print.
_MOST_STEPS = 2000

_STYLE: dict[Any, Any] = {
    "font.family": "serif",
    "font.serif": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "font.size": 9,
    "figure.autolayout": False,
    "axes.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.framealpha": 0.9,
    "legend.edgecolor": "0.8",
    "legend.fancybox": False,
    "legend.handlelength": 2.6,
    "legend.labelspacing": 0.3,
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


@contextmanager
def saved_figure(
    stem: str | os.PathLike[str],
    *,
    size: tuple[float, float] = (COLUMN_WIDTH, 2.6),
    formats: Sequence[str] = ("png", "pdf"),
) -> Iterator[Figure]:
    """Yield an empty figure of `size` inches to draw on, then write `stem.png` and `stem.pdf`."""
    with matplotlib.rc_context(_STYLE):
        layout = ConstrainedLayoutEngine()
        figure = Figure(figsize=size, dpi=_STYLE["savefig.dpi"], layout=layout)
        yield figure
        # Laid out once for all formats: that takes longer than drawing.
        layout.execute(figure)
        figure.set_layout_engine(None)
        for extension in formats:
            # Without a date, the same figure gives the same bytes.
            metadata = {"CreationDate": None} if extension == "pdf" else None
            with atomic_path(Path(f"{os.fspath(stem)}.{extension}")) as temporary:
                figure.savefig(temporary, format=extension, metadata=metadata)


def series_style(index: int, *, markers: bool = True) -> dict[str, Any]:
    """Return `plot` options that set curve `index` apart by colour, dashes and marker."""
    style = {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
    }
    if markers:
        style |= {"marker": MARKERS[index % len(MARKERS)], "markerfacecolor": "white"}
    return style


def method_label(name: str) -> str:
    """Return the readable name of a method, of shipped weights, or of a user's target or file."""
    return literal(_look(name).label)


def method_style(name: str, *, variant: int = 0, markers: bool = True) -> dict[str, Any]:
    """Return the `plot` options of that method. Its variants differ in dashes and marker fill."""
    look = _look(name)
    dashes = LINE_STYLES[(look.dashes + variant) % len(LINE_STYLES)]
    style = {"color": look.colour, "linestyle": dashes}
    if markers:
        style |= {"marker": look.marker, "markerfacecolor": look.colour if variant % 2 else "white"}
    return style


def _look(name: str) -> _Look:
    if method := METHODS.get(name):
        return _Look(method.label, method.colour, method.marker, method.dashes)
    number = zlib.crc32(name.encode(errors="replace"))
    marker = _SPARE_MARKERS[number % len(_SPARE_MARKERS)]
    if shipped := re.fullmatch(rf"({'|'.join(_SCENARIOS)})-(\w+)-(\d+)", name):
        scenario, kind, depth = shipped.groups()
        title, colour = _SCENARIOS[scenario]
        label = f"Unrolled, {title}, {depth} layer{'' if depth == '1' else 's'}"
        if kind == "curvature":
            return _Look(label, colour, _DEPTH_MARKERS.get(depth, marker), 1)
        return _Look(f"{label}, {kind}", colour, "*", 3)
    return _Look(shorten(name), _SPARE_COLOURS[number % len(_SPARE_COLOURS)], marker, 0)


def shorten(text: str) -> str:
    """Return the end of a long value, such as a path."""
    return text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}"


def use_log_time_axis(axes: Axes) -> None:
    """Make the x axis logarithmic, with plain numbers at 1, 3, 10, ..."""
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def literal(text: object) -> str:
    """Return a label that shows `text` as it is: no mathtext, and not hidden from a legend."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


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
