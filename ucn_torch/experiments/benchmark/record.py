"""The format of `benchmark.json`. Within a version, keys are only ever added."""

import json
from pathlib import Path
from typing import Any

from ucn_torch._support.atomic import write_text

RECORD = "benchmark.json"
_FORMAT = "ucn-torch-benchmark"
_FORMAT_VERSION = 1
# What a record implies that was written before it had these keys.
_IMPLIED = {"objective": "sum_rate", "estimated": False, "case": "", "left_out": {}}
_IMPLIED_OF_FIGURES = {"table": "Case", "column": "Measured", "text": ""}

Record = dict[str, Any]


def write_record(folder: Path, record: Record) -> None:
    stamped = {"format": _FORMAT, "format_version": _FORMAT_VERSION, **record}
    write_text(folder / RECORD, json.dumps(stamped, indent=1) + "\n")


def read_record(path: Path) -> Record:
    """Return the record in that file or folder, with all of today's keys."""
    path = path / RECORD if path.is_dir() else path
    if not path.is_file():
        raise ValueError(f"{path} does not exist")
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if not isinstance(record, dict) or record.get("format") != _FORMAT:
        raise ValueError(f"{path} was not written by ucn-benchmark")
    if (version := record.get("format_version")) != _FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this ucn-torch reads {_FORMAT_VERSION}: "
            "upgrade it"
        )
    rows = "targets" if "targets" in record else "methods"
    for key in ("hardware", "shape", "complete", rows):
        if key not in record:
            raise ValueError(f"{path} is damaged: it has no {key!r}")
    if rows == "targets":
        return record | {rows: [_IMPLIED_OF_FIGURES | row for row in record[rows]]}
    return _IMPLIED | record | {rows: [_with_objective(row) for row in record[rows]]}


def _with_objective(row: dict[str, Any]) -> dict[str, Any]:
    return row | {key: row.get(key, row["sum_rate"]) for key in ("objective", "true_objective")}
