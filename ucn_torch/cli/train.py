"""`ucn-train`: train an unrolled precoder."""

import json
import shlex
import warnings
from contextlib import closing
from pathlib import Path
from statistics import fmean
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from omegaconf import DictConfig
from rich.progress import Progress

from ucn_torch._support.atomic import write_text
from ucn_torch.cli import main as entry_points
from ucn_torch.cli.console import print_table, progress_bar, say
from ucn_torch.cli.entry import in_sweep
from ucn_torch.cli.machine import use_machine
from ucn_torch.cli.output import output_folder, save_config
from ucn_torch.cli.train_setup import build_data, build_module, describe_run, implied_settings
from ucn_torch.experiments.run.store import claim_folder
from ucn_torch.experiments.train.board import Board
from ucn_torch.experiments.train.data import ProblemData
from ucn_torch.experiments.train.folder import (
    BOARD,
    LAST,
    OUTPUTS,
    SUMMARY,
    WEIGHTS,
    Checkpoints,
    remove_run,
    resume,
)
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.experiments.train.progress import mean_gain
from ucn_torch.experiments.train.trainer import build_trainer, fit_and_test

_SUMMARY_VERSION = 2

main = entry_points.train


def train(config: DictConfig) -> None:
    with use_machine(config) as device:
        trainer = build_trainer(device, devices=config.devices, nodes=config.nodes)
        if trainer.world_size > 1 and in_sweep():
            raise ValueError("--multirun takes one device a job: start several devices without it")
        # The other ranks run this command too. They write nothing, and read only to resume.
        if trainer.is_global_zero:
            folder = output_folder(config, (*OUTPUTS, "config.yaml"))
        else:
            folder = Path(config.output_dir).expanduser()
        data = build_data(config)
        data.require_drops_for(trainer.world_size)
        module = build_module(config, data)
        if trainer.is_global_zero:
            with claim_folder(folder):
                _lead(trainer, module, data, folder, config)
        else:
            if config.resume:
                resume(module, folder, implied_settings(data))
            callbacks = [Checkpoints(folder, module)]
            fit_and_test(trainer, module, data, callbacks, threads=config.threads)


def _lead(
    trainer: Trainer, module: UnrolledTraining, data: ProblemData, folder: Path, config: DictConfig
) -> None:
    if config.resume:
        resume(module, folder, implied_settings(data))
    say(describe_run(module, data))
    if module.progress.validations:
        say(f"Resuming after step {module.progress.step} of {module.recipe.steps}.")

    def begin(*_: Any) -> None:
        # Only now, so that a run that fails at once leaves the earlier one whole.
        if module.progress.step == 0:
            remove_run(folder)
            save_config(config, folder)

    try:
        with closing(Board(folder / BOARD, module)) as board, progress_bar() as bar:
            first = LambdaCallback(on_validation_end=begin)
            callbacks = [first, board, Checkpoints(folder, module), _Console(module, bar)]
            fit_and_test(trainer, module, data, callbacks, threads=config.threads)
        summary = _summary(module)
        write_text(folder / SUMMARY, json.dumps(summary, indent=2) + "\n")
    except BaseException as stop:
        if module.progress.validations and (folder / LAST).exists():
            stop.add_note(
                "the finished steps are kept; to go on, repeat the command with resume=true "
                f"output_dir={shlex.quote(config.output_dir)}"
            )
        raise
    _report(summary, module)
    say(f"Results are in {folder}. To use the weights:")
    say(f"  ucn-run method=unrolled {shlex.quote(f'method.checkpoint={folder / WEIGHTS}')}")


class _Console(Callback):
    def __init__(self, module: UnrolledTraining, bar: Progress) -> None:
        self._module, self._bar = module, bar
        self._task = bar.add_task(
            "training", total=module.recipe.steps, completed=module.progress.step
        )

    def on_train_batch_end(self, *_: Any) -> None:
        self._bar.update(self._task, completed=self._module.progress.step)

    def on_validation_end(self, *_: Any) -> None:
        progress = self._module.progress
        latest = progress.validations[-1]
        rate = latest[self._module.measure]["unrolled"]
        say(
            f"step {progress.step}: validation {rate:.3f} bit/s/Hz, "
            f"{latest['gain']:+.2%} on the fixed mode"
            + (" (best)" if progress.best["step"] == progress.step else "")
        )


def _summary(module: UnrolledTraining) -> dict[str, Any]:
    progress, rates = module.progress, module.test_rates
    return {
        "format_version": _SUMMARY_VERSION,
        **module.layer_options(),
        "objective": module.settings["objective"],
        "steps": progress.step,
        "best_step": progress.best["step"],
        "skipped_gradients": progress.skipped,
        "validation": progress.validations,
        "test": {
            module.measure: {name: fmean(values) for name, values in rates.items()},
            "gain_over": {
                name: mean_gain(rates["unrolled"], values)
                for name, values in rates.items()
                if name != "unrolled"
            },
        },
    }


def _report(summary: dict[str, Any], module: UnrolledTraining) -> None:
    labels = {
        "unrolled": f"Trained, step {summary['best_step']}",
        "initial": "Before training",
        "fixed": f"Fixed mode, {summary['layers']} iterations",
        "solver": "Curvature mass, default options",
        "wmmse": f"WMMSE, {module.recipe.wmmse_iterations} iterations",
    }
    rates, gains = summary["test"][module.measure], summary["test"]["gain_over"]
    print_table(
        (
            "Test drops",
            f"{module.measure.replace('_', ' ').capitalize()} (bit/s/Hz)",
            "Trained layer's gain",
        ),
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
