"""What `ucn-reproduce` prints."""

from ucn_torch.cli import main as entry_points
from ucn_torch.cli.console import print_table, say
from ucn_torch.experiments.command import Command
from ucn_torch.experiments.paper import task
from ucn_torch.experiments.paper.tables import claims_table

main = entry_points.reproduce


def reproduce(command: Command) -> None:
    report, folder = task.reproduce(command)
    if report.claims:
        header, rows, _ = claims_table(report.claims)
        print_table(header, [[row[0].strip("`"), *row[1:]] for row in rows])
    say(f"Results are in {folder}")
