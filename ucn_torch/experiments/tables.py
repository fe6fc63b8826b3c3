"""Tables, as CSV that is safe to open in a spreadsheet and as Markdown, and their cells."""

import csv
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ucn_torch._support.atomic import atomic_path

OBJECTIVE_NAMES = {"sum_rate": "Sum rate", "proportional_fair": "Geometric mean rate"}
_SIGNED_NUMBER = re.compile(r"[-+](inf|[\d.]+(e[-+]?\d+)?%?)")


class Table(NamedTuple):
    """`of_names` marks a first column of users' text, which Markdown must show as it is."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    of_names: bool = False

    @staticmethod
    def of(rows: Iterable[Mapping[str, Any]]) -> "Table":
        """Return the table whose columns are the keys of `rows`."""
        listed = list(rows)
        header = list(dict.fromkeys(key for row in listed for key in row))
        return Table(header, [[row.get(key) for key in header] for row in listed])

    def write_csv(self, path: Path) -> None:
        with atomic_path(path) as name, name.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(map(_csv_cell, row) for row in (self.header, *self.rows))

    def markdown(self) -> str:
        rows = [[_code(row[0]), *row[1:]] if self.of_names else row for row in self.rows]
        head, *body = (f"| {' | '.join(row)} |\n" for row in (self.header, *rows))
        return "".join([head, "|---" * len(self.header), "|\n", *body])


def _csv_cell(value: Any) -> Any:
    if value is None or is_number(value):
        return value
    text = show(value)
    # A spreadsheet would run such text as a formula.
    is_formula = text.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{text}" if is_formula and not _SIGNED_NUMBER.fullmatch(text) else text


def _code(text: str) -> str:
    text = " ".join(text.splitlines()).replace("|", r"\|")
    if "`" not in text:
        return f"`{text}`"
    fence = "`" * (1 + max(map(len, re.findall("`+", text))))
    return f"{fence} {text} {fence}"


def rounded(value: float, digits: int = 3) -> str:
    """Return that many significant digits, and never an exponent."""
    short = f"{value:.{digits - 1}e}"
    return f"{float(short):,.{max(0, digits - 1 - int(short.partition('e')[2]))}f}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1e3 * seconds)} ms"


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def show(value: Any) -> str:
    """Return a setting as it is written on the command line."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
