"""What `scripts/compare_unrolled.py` prints."""

from statistics import fmean
from typing import Any

from ucn_torch.cli import main as entry_points
from ucn_torch.cli.console import print_table, say
from ucn_torch.experiments.benchmark import unrolled_task
from ucn_torch.experiments.command import Command
from ucn_torch.experiments.tables import OBJECTIVE_NAMES

_GAINS = {"over_fixed": "Over fixed", "over_tuned": "Over tuned", "schedule_only": "Schedule only"}

main = entry_points.compare_unrolled


def compare(command: Command) -> None:
    rows, folder = unrolled_task.compare(command)
    drops, measure = command.options["drops"], OBJECTIVE_NAMES[command.options["objective"]]
    say(f"Mean gains over {drops} drops, in per cent, with 95% confidence intervals:")
    header = ("Checkpoint", "dBm", "Cluster", "Users", measure, *_GAINS.values())
    print_table(header, map(_cells, rows))
    say(f"Results are in {folder}")


def _cells(row: dict[str, Any]) -> list[str]:
    gains = [row["gain"].get(name) for name in _GAINS]
    return [
        row["checkpoint"],
        f"{row['power_dbm']:g}",
        str(row["cluster_size"]),
        str(row["users"]),
        f"{fmean(row['rates']['unrolled']):#.5g}",
        *(f"{100 * g['mean']:+.2f} ± {100 * g['half_width']:.2f}" if g else "" for g in gains),
    ]
