"""The format of `result.json`."""

from pathlib import Path
from typing import Any

from ucn_torch.experiments.store import Record, RecordFormat

RESULT = "result.json"
UNFINISHED = "unfinished"
PROGRESS = f"{UNFINISHED}/progress.npz"
# Its version covers the whole folder.
RUN_FORMAT = RecordFormat("ucn-run", 3, "ucn-torch-run")
# What a run of version 1 implies. It has no figures of fairness; `user_rates.npy` gives them.
_ADDED_IN_2: dict[str, Any] = {
    "history_of": "sum_rate",
    "rx_antennas": None,
    "streams": None,
    "fading_draws": False,
    "blank_drops": [],
    "blank_subcarriers": 0,
    "unreachable_users": {},
}
# Before version 3 there were no kernels, and each subcarrier or draw was a problem of its own.
_ADDED_IN_3 = {"kernels": "plain", "group_size": 1, "tied_samples": 1, "design_subcarriers": 1}


def read_result(folder: Path) -> Record:
    keys = ("settings", "checksum", "files", "drops", "sum_rate", "sum_rate_per_drop", "seconds")
    return _ADDED_IN_2 | _ADDED_IN_3 | RUN_FORMAT.read(folder / RESULT, keys)


def method_of(result: dict[str, Any]) -> str:
    """Return what names a run's method in tables and plots: also a user's target, or weights."""
    method = result["settings"]["method"]
    own = {"custom": "target", "unrolled": "checkpoint"}.get(method["name"], "name")
    return str(method.get(own, method["name"]))


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
