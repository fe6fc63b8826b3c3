"""A benchmark's record as tables, for the terminal and for Markdown."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ucn_torch.experiments.benchmark.record import Record

OBJECTIVE_NAMES = {"sum_rate": "Sum rate", "proportional_fair": "Geometric mean rate"}


class Table(NamedTuple):
    """`of_names` marks a first column of users' text, which Markdown must show as it is."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    of_names: bool = False

    def csv(self) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([self.header, *self.rows])
        return text.getvalue()

    def markdown(self) -> str:
        rows = [[_code(row[0]), *row[1:]] if self.of_names else row for row in self.rows]
        head, *body = (f"| {' | '.join(row)} |\n" for row in (self.header, *rows))
        return "".join([head, "|---" * len(self.header), "|\n", *body])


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


def heading(record: Record) -> str:
    on, shape = record["hardware"], record["shape"]
    threads = f", threads: {on['threads']}" if on["device"] == "cpu" else ""
    drops = f", drops: {len(record['drops'])}" if "drops" in record else ""
    return (
        f"{shape['base_stations']} BSs x {shape['antennas']} antennas, {shape['users']} users"
        f"{drops}; {on['processor']}{threads}, PyTorch {on['torch']}"
    )


def tables_of(record: Record) -> list[Table]:
    return _figure_tables(record["targets"]) if "targets" in record else [_method_table(record)]


def _method_table(record: Record) -> Table:
    def cells(row: dict[str, Any]) -> list[str]:
        share, reached = row["share_of_wmmse"], row["drops_reaching_wmmse"]
        missed = f"{reached} of {len(record['drops'])} drops" if reached else "not reached"
        speed_up = missed if row["speed_up"] is None else rounded(row["speed_up"], 2)
        return [
            row["method"],
            str(row["iterations"]),
            f"{row['objective']:#.5g}",
            *([f"{row['true_objective']:#.5g}"] if record["estimated"] else []),
            "" if share is None else f"{share:.2%}",
            rounded(row["seconds"]),
            "" if reached is None else speed_up,
            rounded(row["peak_megabytes"], 2),
        ]

    header = ["Method", "Iterations", OBJECTIVE_NAMES[record["objective"]]]
    header += ["On the true channels"] if record["estimated"] else []
    header += ["Of WMMSE", "Seconds", "Speed-up", "Peak MB"]
    return Table(header, [cells(row) for row in record["methods"]], of_names=True)


def _figure_tables(figures: Sequence[dict[str, Any]]) -> list[Table]:
    grids: dict[str, dict[str, dict[str, str]]] = {}
    for figure in figures:
        plain = "not reached" if figure["value"] is None else rounded(figure["value"])
        row = grids.setdefault(figure["table"], {}).setdefault(figure["case"], {})
        row[figure["column"]] = figure["text"] or plain
    tables = []
    for title, grid in grids.items():
        columns = list(dict.fromkeys(column for row in grid.values() for column in row))
        rows = [[case, *(row.get(column, "") for column in columns)] for case, row in grid.items()]
        tables.append(Table([title, *columns], rows))
    return tables


def shortfalls(record: Record) -> Table:
    """Return the figures that miss their targets."""
    rows = [
        [
            row["case"] if row["column"] == "Measured" else f"{row['case']}: {row['column']}",
            "not reached" if row["value"] is None else f"{row['value']:.4g}",
            f"{'>=' if row['at_least'] else '<='} {row['target']:g}",
        ]
        for row in record.get("targets", ())
        if row["met"] is False
    ]
    return Table(("Short of its target", "Measured", "Target"), rows)
