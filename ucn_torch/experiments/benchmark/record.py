"""The format of `benchmark.json`."""

import os
import platform
from pathlib import Path
from typing import Any

import torch

from ucn_torch.experiments.store import Record, RecordFormat
from ucn_torch.solvers.kernels import path_for

RECORD = "benchmark.json"
# Version 1 also gave each measurement a pass mark: `target`, `at_least` and `met`.
BENCHMARK_FORMAT = RecordFormat("ucn-benchmark", 2, "ucn-torch-benchmark", indent=1)
# What a record implies that was written before it had these keys.
_IMPLIED = {"objective": "sum_rate", "estimated": False, "case": "", "left_out": {}}
_IMPLIED_OF_MEASUREMENTS = {"table": "Case", "column": "Measured", "text": ""}


def read_record(path: Path) -> Record:
    """Return the record in that file or folder, with all of today's keys."""
    path = path / RECORD if path.is_dir() else path
    if not path.is_file():
        raise ValueError(f"{path} does not exist")
    record = BENCHMARK_FORMAT.read(path, ("hardware", "shape", "complete"))
    rows = "targets" if "targets" in record else "methods"
    if rows == "targets":
        return record | {rows: [_IMPLIED_OF_MEASUREMENTS | row for row in record[rows]]}
    return _IMPLIED | record | {rows: [_with_objective(row) for row in record[rows]]}


def _with_objective(row: dict[str, Any]) -> dict[str, Any]:
    return row | {key: row.get(key, row["sum_rate"]) for key in ("objective", "true_objective")}


def describe_hardware(device: torch.device, dtype: torch.dtype) -> dict[str, Any]:
    return {
        "device": str(device),
        "processor": torch.cuda.get_device_name(device) if device.type == "cuda" else _cpu_name(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "kernels": path_for(device, dtype),
        "instructions": torch.backends.cpu.get_cpu_capability(),
        "system": platform.system(),
        "python": platform.python_version(),
        "torch": str(torch.__version__),
    }


def _cpu_name() -> str:
    # On Linux, platform.processor() gives only the architecture.
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
