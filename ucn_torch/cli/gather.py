"""What `ucn-gather` prints."""

from collections.abc import Sequence
from pathlib import Path

from ucn_torch.cli import main as entry_points
from ucn_torch.cli.console import print_table, say
from ucn_torch.experiments.gather import task

main = entry_points.gather


def gather(
    folders: Sequence[Path], *, x: str | None = None, output_dir: Path | None = None
) -> None:
    means, differences, folder = task.gather(folders, x=x, output_dir=output_dir)
    print_table(means.header, means.rows)
    if differences.rows:
        say("Paired differences from the highest sum rate, on the drops that both solved:")
        print_table(differences.header, differences.rows)
    say(f"Rates are in bit/s/Hz. The tables and plots are in {folder / 'gathered'}*")
