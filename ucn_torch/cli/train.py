"""What `ucn-train` prints."""

import shlex
import warnings

from ucn_torch.cli import main as entry_points
from ucn_torch.cli.console import print_table, say
from ucn_torch.experiments.command import Command
from ucn_torch.experiments.tables import OBJECTIVE_NAMES
from ucn_torch.experiments.train import task
from ucn_torch.experiments.train.folder import WEIGHTS
from ucn_torch.experiments.train.module import MEASURES

main = entry_points.train


def train(command: Command) -> None:
    if (trained := task.train(command)) is None:
        return
    summary, folder = trained
    objective = summary["objective"]
    labels = {
        "unrolled": f"Trained, step {summary['best_step']}",
        "initial": "Before training",
        "fixed": f"Fixed mode, {summary['layers']} iterations",
        "solver": "Curvature mass, default options",
        "wmmse": f"WMMSE, {command.options['training']['wmmse_iterations']} iterations",
    }
    rates, gains = summary["test"][MEASURES[objective]], summary["test"]["gain_over"]
    print_table(
        ("Test drops", f"{OBJECTIVE_NAMES[objective]} (bit/s/Hz)", "Trained layer's gain"),
        [
            (label, f"{rates[name]:.3f}", f"{gains[name]:+.2%}" if name in gains else "")
            for name, label in labels.items()
        ],
    )
    if skipped := summary["skipped_gradients"]:
        warnings.warn(f"{skipped} non-finite gradient(s) were skipped", stacklevel=1)
    if summary["best_step"] == 0:
        warnings.warn(
            "no validation beat the initial weights, so those are the best; try more "
            "training.steps or a lower training.learning_rate",
            stacklevel=1,
        )
    say(f"Results are in {folder}. To use the weights:")
    say(f"  ucn-run method=unrolled {shlex.quote(f'method.checkpoint={folder / WEIGHTS}')}")
