"""`ucn-train`: train an unrolled precoder."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from statistics import fmean
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import Logger

from ucn_torch.channels import ChannelFiles
from ucn_torch.experiments.command import CONFIG, Command, noting
from ucn_torch.experiments.store import Record, RecordFormat, claim_folder, remove_outputs
from ucn_torch.experiments.train.board import ResumingTensorBoard
from ucn_torch.experiments.train.data import ProblemData
from ucn_torch.experiments.train.dataset import StoredDrops
from ucn_torch.experiments.train.folder import LAST, OUTPUTS, SUMMARY, Checkpoints, resume
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.experiments.train.progress import mean_gain
from ucn_torch.experiments.train.setup import build_data, build_module, build_plugins
from ucn_torch.experiments.train.trainer import build_trainer, fit_and_test

_SUMMARY_FORMAT = RecordFormat("ucn-train", 2)


def train(command: Command) -> tuple[Record, Path] | None:
    """Train, and return the summary and its folder. Ranks other than the first return None."""
    options = command.options
    trainer = build_trainer(command.device, devices=options["devices"], nodes=options["nodes"])
    if trainer.world_size > 1 and command.sweep_folder is not None:
        raise ValueError("--multirun takes one device a job: start several devices without it")
    # The other ranks run this command too. They write nothing, and read only to resume.
    if trainer.is_global_zero:
        folder = command.output_folder((*OUTPUTS, CONFIG))
    else:
        folder = Path(options["output_dir"]).expanduser()
    data = build_data(command)
    data.require_drops_for(trainer.world_size)
    module = build_module(options, data)
    loggers = build_plugins(options, "loggers", Logger)  # type: ignore[type-abstract]
    callbacks = build_plugins(options, "callbacks", Callback)

    def fit(own_callbacks: Sequence[Callback]) -> None:
        progress = module.progress
        board = ResumingTensorBoard(folder, progress.step + 1 if progress.validations else 0)
        with closing(board):
            fit_and_test(
                trainer,
                module,
                data,
                loggers=[board, *loggers],
                callbacks=[*own_callbacks, *callbacks, Checkpoints(folder, module)],
                threads=options["threads"],
            )

    def kept() -> str | None:
        is_kept = module.progress.validations and (folder / LAST).exists()
        return f"the finished steps are kept; {command.resume_advice}" if is_kept else None

    def begin(*_: Any) -> None:
        # Only now, so that a run that fails at once leaves the earlier one whole.
        if module.progress.step == 0:
            remove_outputs(folder, OUTPUTS)
            command.save_config(folder)

    if not trainer.is_global_zero:
        if options["resume"]:
            resume(module, folder)
        fit([])
        return None
    with claim_folder(folder):
        if options["resume"]:
            resume(module, folder)
        command.say(_describe_run(module, data))
        if module.progress.validations:
            command.say(f"Resuming after step {module.progress.step} of {module.recipe.steps}.")
        with noting(kept), command.progress("training", module.recipe.steps) as set_progress:
            reporting = LambdaCallback(
                on_validation_epoch_end=begin,
                on_validation_end=lambda *_: command.say(_describe_validation(module)),
                on_train_batch_end=lambda *_: set_progress(module.progress.step),
            )
            fit([reporting])
            summary = _summary(module)
            _SUMMARY_FORMAT.write(folder / SUMMARY, summary)
    return summary, folder


def _describe_run(module: UnrolledTraining, data: ProblemData) -> str:
    drops, layer = data.problems.drops, module.layer
    counts = drops.counts | ({"train": "endless"} if drops.is_endless else {})
    stations, users, antennas = data.problems.shape
    lines = [
        f"Training {layer.layers} layer{'' if layer.layers == 1 else 's'} with the {layer.mass} "
        f"mass{' and corrections' if layer.corrections else ''} on {stations} BSs x {antennas} "
        f"antennas and {users} users",
        "Drops: {train} for training, {validation} for validation, {test} for the test".format(
            **counts
        ),
    ]
    if isinstance(drops.source, ChannelFiles):
        lines.insert(0, drops.source.description)
    if data.problems.ranges.keeps_clusters:
        lines.append("The drops' own clusters take the place of data.cluster_size")
    if data.problems.has_estimates:
        lines.append("The layer sees estimates; the loss and all rates are on the true channels")
    if isinstance(drops, StoredDrops):
        lines.append(f"Dataset: {drops.folder}")
    return "\n".join(lines)


def _describe_validation(module: UnrolledTraining) -> str:
    progress = module.progress
    latest = progress.validations[-1]
    return (
        f"step {progress.step}: validation {latest[module.measure]['unrolled']:.3f} bit/s/Hz, "
        f"{latest['gain']:+.2%} on the fixed mode"
        + (" (best)" if progress.best["step"] == progress.step else "")
    )


def _summary(module: UnrolledTraining) -> dict[str, Any]:
    progress, rates = module.progress, module.test_rates
    return {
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
