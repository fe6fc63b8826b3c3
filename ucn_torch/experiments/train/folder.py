"""A training run's folder: its checkpoints, and resuming from them."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ucn_torch._support.atomic import atomic_path
from ucn_torch.experiments.store import START_AGAIN, flatten, require_same_settings
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.experiments.train.ranges import ADDED_RANGES
from ucn_torch.precoders.checkpoints import (
    ADDED_OPTIONS,
    RECORD_KEY,
    read_lightning_checkpoint,
    save_weights,
)

LAST = "last.ckpt"
BEST = "best.ckpt"
WEIGHTS = "best.safetensors"
SUMMARY = "training.json"
BOARD = "tensorboard"
OUTPUTS = (LAST, BEST, WEIGHTS, SUMMARY, f"{BOARD}/events.out.tfevents.*")


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)


class Checkpoints(Callback):
    """Saves after every step, which takes a few kilobytes: no way of stopping then loses more."""

    def __init__(self, folder: Path, module: UnrolledTraining) -> None:
        self._folder = folder
        self._module = module

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # A step that ends an epoch is saved with its validation, which a resumed run then has too.
        if not trainer.is_last_batch:
            trainer.save_checkpoint(self._folder / LAST, weights_only=False)

    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        module, progress = self._module, self._module.progress
        # The last checkpoint comes last: a run killed in between repeats the step and all of this.
        if progress.best["step"] == progress.step:
            trainer.save_checkpoint(self._folder / BEST, weights_only=False)
            if trainer.is_global_zero:
                save_weights(
                    self._folder / WEIGHTS,
                    **module.layer_options(),
                    training_range=progress.training_range,
                    state=progress.best_state,
                    notes={"settings": _without_paths(module.settings), "best": progress.best},
                )
        trainer.save_checkpoint(self._folder / LAST, weights_only=False)


def resume(module: UnrolledTraining, folder: Path) -> None:
    """Restore `module` from the folder's last checkpoint, if the run got as far as writing one."""
    path = folder / LAST
    if not path.exists():
        # Starting afresh would replace the best weights, unless those are the initial ones.
        best = folder / BEST
        is_trained = best.exists() and read_lightning_checkpoint(best).get("global_step")
        if is_trained or (folder / SUMMARY).exists():
            raise ValueError(f"{path} is missing; {START_AGAIN}")
        return
    try:
        checkpoint = read_lightning_checkpoint(path)
    except ValueError as error:
        error.add_note(START_AGAIN)
        raise
    require_same_settings(
        # Options that are newer than the checkpoint were at these values.
        flatten({"model": ADDED_OPTIONS, "data": ADDED_RANGES})
        | flatten(checkpoint[RECORD_KEY].get("settings", {})),
        module.settings,
        subject=f"cannot resume: {folder} was trained",
        remedy=f"to train on with other options, use model.checkpoint={path} and a new output_dir",
    )
    module.restore(checkpoint)


def _without_paths(settings: dict[str, Any]) -> dict[str, Any]:
    """Weights are passed on to others, so their notes name files but not where those are."""
    return {
        key: Path(value).name if key.endswith((".path", ".checkpoint")) and value else value
        for key, value in flatten(settings).items()
    }
