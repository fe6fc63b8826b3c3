"""Find the runs of a sweep, and which of their settings vary."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ucn_torch.experiments.run.result import PROGRESS, RESULT, UNFINISHED, read_result
from ucn_torch.experiments.store import ForeignFileError, full_settings
from ucn_torch.experiments.tables import is_number, show

_GROUP_NAMES = {"method.name": "method", "channels.name": "channels"}
_CHECKSUMS = ("method.weights_crc", "method.source_crc")


@dataclass(frozen=True)
class Run:
    """A finished run. `settings` has the command line's keys, without the seeds."""

    folder: Path
    settings: dict[str, Any]
    result: dict[str, Any]


def find_runs(folders: Sequence[Path]) -> list[Run]:
    """Return the finished runs at any depth below `folders`, and warn of unfinished ones."""
    runs: dict[Path, Run] = {}
    unfinished: set[Path] = set()
    for root in folders:
        if not root.is_dir():
            raise ValueError(f"{root} is not a folder")
        for path in sorted(root.rglob(RESULT)):
            if path.parent.name != UNFINISHED:
                try:
                    runs[path.resolve()] = _read_run(path.parent)
                except ForeignFileError as error:
                    warnings.warn(f"{error}, and is left out", stacklevel=2)
        begun = [path.parents[1] for path in root.rglob(PROGRESS)]
        begun += [job for sweep in root.rglob("multirun.yaml") for job in _jobs(sweep.parent)]
        unfinished |= {folder for folder in begun if not (folder / RESULT).exists()}
    if not runs:
        raise ValueError(f"found no finished run in {', '.join(map(str, folders))}")
    if unfinished:
        names = ", ".join(map(str, sorted(unfinished)))
        warnings.warn(f"failed or unfinished, and left out: {names}", stacklevel=2)
    if blank := [run.folder for run in runs.values() if run.result["blank_drops"]]:
        others = f" and {len(blank) - 1} more" if len(blank) > 1 else ""
        warnings.warn(f"blank drops lower the means of {blank[0]}{others}", stacklevel=2)
    return list(runs.values())


def varying_settings(runs: Sequence[Run]) -> list[str]:
    """Return `method` and the settings that vary.

    A method's option counts only if it varies among the runs of that method, and so for channels.
    """
    varying = ["method"]
    for key in dict.fromkeys(key for run in runs for key in run.settings if key != "method"):
        group, dot, _ = key.partition(".")
        seen = defaultdict(set)
        for run in runs:
            seen[run.settings[group] if dot else None].add(_identity(run.settings.get(key)))
        if any(len(values) > 1 for values in seen.values()):
            varying.append(key)
    # A checksum is worth a column only where no other setting tells the runs apart.
    named = [key for key in varying if key not in _CHECKSUMS]
    return named if len(group_runs(runs, named)) == len(group_runs(runs, varying)) else varying


def sort_key(value: Any) -> tuple[int, float, str]:
    return (0, value, "") if is_number(value) else (1, 0, show(value))


def _identity(value: Any) -> Any:
    return value if is_number(value) else json.dumps(value)


def group_runs(runs: Sequence[Run], keys: Sequence[str]) -> list[list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[tuple(_identity(run.settings.get(key)) for key in keys)].append(run)
    return list(groups.values())


def _jobs(sweep: Path) -> Iterable[Path]:
    return (path for path in sweep.iterdir() if path.is_dir() and path.name.isdigit())


def _read_run(folder: Path) -> Run:
    result = read_result(folder)
    settings = {
        _GROUP_NAMES.get(key, key): value
        for key, value in full_settings(result["settings"]).items()
        if key not in ("seed", "method.seed", "save_precoder")
    }
    if settings["method"] == "custom":
        settings["method"] = settings.pop("method.target", "custom")
    if result["history_of"] == "least_rate":
        settings["objective"] = "least_rate"
    return Run(folder, settings, result)
