"""One look for every figure: sized for a journal column, and legible in grey or colour-blind."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import rcsetup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ucn_torch._atomic import atomic_path

# Widths in inches of one and two columns of an IEEE journal.
COLUMN_WIDTH = 3.5
PAGE_WIDTH = 7.16

# The palette of Okabe and Ito, with grey for its yellow, which is too pale for lines.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#808080")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
LINE_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

_STYLE: dict[Any, Any] = {
    "font.family": "serif",
    "font.serif": ["STIXGeneral", "DejaVu Serif"],
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "font.size": 9,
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
        figure = Figure(figsize=size, layout="constrained")
        yield figure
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
