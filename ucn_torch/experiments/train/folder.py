"""A training run's folder: its checkpoints, and going on from them."""

import json
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ucn_torch._support.atomic import atomic_path
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.precoders.checkpoints import RECORD_KEY, read_lightning_checkpoint, save_weights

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
                    state=progress.best_state,
                    notes={"settings": _without_paths(module.settings), "best": progress.best},
                )
        trainer.save_checkpoint(self._folder / LAST, weights_only=False)


def remove_run(folder: Path) -> None:
    """Remove what an earlier run wrote, with the temporary files that a killed one leaves."""
    for pattern in (*OUTPUTS, ".*.tmp.ckpt", ".*.tmp.safetensors"):
        for path in folder.glob(pattern):
            path.unlink()


def resume(module: UnrolledTraining, folder: Path, implied: dict[str, Any]) -> None:
    """Restore `module` from the folder's last checkpoint, if the run got as far as writing one.

    `implied` holds the settings that a checkpoint had if it is older than their options.
    """
    path = folder / LAST
    if not path.exists():
        # Starting afresh would replace the best weights, unless those are the initial ones.
        best = folder / BEST
        is_trained = best.exists() and read_lightning_checkpoint(best).get("global_step")
        if is_trained or (folder / SUMMARY).exists():
            raise ValueError(f"{path} is missing; overwrite=true starts again")
        return
    try:
        checkpoint = read_lightning_checkpoint(path)
    except ValueError as error:
        error.add_note("overwrite=true starts again")
        raise
    before, now = _flat(checkpoint[RECORD_KEY].get("settings", {})), _flat(module.settings)
    before = {key: value for key, value in _flat(implied).items() if now.get(key) == value} | before
    for key in now | before:
        if before.get(key) != now.get(key):
            raise ValueError(
                f"cannot resume: {folder} was trained with {key}={json.dumps(before.get(key))}, "
                f"not {json.dumps(now.get(key))}; to train on with other options, use "
                f"model.checkpoint={path} and a new output_dir"
            )
    module.restore(checkpoint)


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _without_paths(settings: dict[str, Any]) -> dict[str, Any]:
    """Weights are passed on to others, so their notes name files but not where those are."""
    return {
        key: Path(value).name if key.endswith((".path", ".checkpoint")) and value else value
        for key, value in _flat(settings).items()
    }
