"""What a case reports."""

from dataclasses import dataclass, field
from typing import Any

from ucn_torch.experiments.benchmark.memory import Footprint
from ucn_torch.experiments.benchmark.tables import duration, rounded


@dataclass(frozen=True)
class Figure:
    """A measured value, which is one cell of a table.

    Attributes:
        case: its row.
        value: None where a rate was never reached.
        target: None where the value is only to be known.
        at_least: whether the target is a least value, or else a greatest.
        details: what the value was computed from.
        table: the heading of its table's first column.
        text: the cell; if empty, the value.
    """

    case: str
    value: float | None
    target: float | None = None
    at_least: bool = True
    details: dict[str, Any] = field(default_factory=dict)
    table: str = "Case"
    column: str = "Measured"
    text: str = ""

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        if self.value is None:
            return False
        return self.value >= self.target if self.at_least else self.value <= self.target


def ratio_text(ratio: float | None, seconds: float, other_seconds: float) -> str:
    if ratio is None:
        return "not reached"
    return f"{rounded(ratio, 2)} ({duration(seconds)} against {duration(other_seconds)})"


def cost_figure(case: str, seconds: float, plain_seconds: float, most: float | None) -> Figure:
    """Return one time over another."""
    ratio, details = seconds / plain_seconds, {"seconds": seconds, "plain_seconds": plain_seconds}
    return Figure(case, ratio, most, False, details, text=ratio_text(ratio, seconds, plain_seconds))


def memory_figure(case: str, size: int, most_megabytes: float, used: Footprint) -> Figure:
    megabytes = size / 1e6
    return Figure(
        case, megabytes, most_megabytes, False, used._asdict(), text=f"{megabytes:,.0f} MB"
    )
