"""Tables as CSV files that are safe to open in a spreadsheet."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ucn_torch._support.atomic import atomic_path
from ucn_torch.experiments.run.sweep import is_number, show


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    table = [{key: _cell(value) for key, value in row.items()} for row in rows]
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, table[0])
        writer.writeheader()
        writer.writerows(table)


def _cell(value: Any) -> Any:
    if value is None or is_number(value):
        return value
    text = show(value)
    # A spreadsheet would run such text as a formula.
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
