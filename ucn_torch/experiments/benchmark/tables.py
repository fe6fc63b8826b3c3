"""A benchmark's record as tables, for the terminal and for Markdown."""

from collections.abc import Sequence
from typing import Any

from ucn_torch.experiments.store import Record
from ucn_torch.experiments.tables import OBJECTIVE_NAMES, Table, rounded


def heading(record: Record) -> str:
    on, shape = record["hardware"], record["shape"]
    threads = f", threads: {on['threads']}" if on["device"] == "cpu" else ""
    threads += ", native kernels" if on.get("kernels") == "native" else ""
    drops = f", drops: {len(record['drops'])}" if "drops" in record else ""
    return (
        f"{shape['base_stations']} BSs x {shape['antennas']} antennas, {shape['users']} users"
        f"{drops}; {on['processor']}{threads}, PyTorch {on['torch']}"
    )


def tables_of(record: Record) -> list[Table]:
    return _case_tables(record["targets"]) if "targets" in record else [_method_table(record)]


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


def _case_tables(measurements: Sequence[dict[str, Any]]) -> list[Table]:
    grids: dict[str, dict[str, dict[str, str]]] = {}
    for cell in measurements:
        plain = "not reached" if cell["value"] is None else rounded(cell["value"])
        row = grids.setdefault(cell["table"], {}).setdefault(cell["case"], {})
        row[cell["column"]] = cell["text"] or plain
    tables = []
    for title, grid in grids.items():
        columns = list(dict.fromkeys(column for row in grid.values() for column in row))
        rows = [[case, *(row.get(column, "") for column in columns)] for case, row in grid.items()]
        tables.append(Table([title, *columns], rows))
    return tables
