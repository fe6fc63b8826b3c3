"""What `ucn-benchmark` prints."""

from statistics import fmean

from ucn_torch.cli import main as entry_points
from ucn_torch.cli.console import print_table, say
from ucn_torch.experiments.benchmark import task
from ucn_torch.experiments.benchmark.tables import heading, tables_of
from ucn_torch.experiments.command import Command
from ucn_torch.experiments.tables import duration

main = entry_points.benchmark


def benchmark(command: Command) -> None:
    is_stored = command.options["show"] is not None
    record, folder = task.show(command) if is_stored else task.benchmark(command)
    say(heading(record))
    if not record["complete"]:
        say("This benchmark was stopped before its end.")
    if "methods" in record:
        means = f"Means at {record['case']}. " if record["case"] else ""
        say(f"{means}Speed-up: how many times sooner a method reaches WMMSE's final rate.")
    for table in tables_of(record):
        print_table(table.header, table.rows)
    if seconds := record.get("cluster_seconds"):
        say(f"Choosing a drop's clusters took {duration(fmean(seconds))}, outside these times.")
    for name, reason in record.get("left_out", {}).items():
        say(f"Left out {name}: {reason}")
    say(f"{'The tables and any plot' if is_stored else 'Results'} are in {folder}")
