"""Lightning's Trainer, set up for these runs: ranks, signals and a quiet terminal."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from ucn_torch._support.checks import check_int
from ucn_torch.experiments.train.data import ProblemData
from ucn_torch.experiments.train.folder import AtomicCheckpointIO
from ucn_torch.experiments.train.module import UnrolledTraining
from ucn_torch.experiments.train.ranks import SlurmStep, choose_environment


def build_trainer(device: torch.device, *, devices: int, nodes: int) -> Trainer:
    """Return a trainer for `devices` processes on each of `nodes` machines. It starts none yet."""
    ranks = check_int("devices", devices, 1) * check_int("nodes", nodes, 1)
    environment = choose_environment(devices=devices, nodes=nodes)
    chosen: int | list[int] = devices
    if device.type == "cuda":
        chosen = [(device.index or 0) + index for index in range(devices)]
        if chosen[-1] >= torch.cuda.device_count():
            hint = "; each task must see all GPUs of its machine: ask Slurm for --gpus-per-node"
            raise ValueError(
                f"devices={devices} needs cuda:{chosen[-1]}, but PyTorch finds only "
                f"{torch.cuda.device_count()} CUDA device(s)"
                + (hint if isinstance(environment, SlurmStep) else "")
            )
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=chosen,
            num_nodes=nodes,
            strategy="auto" if ranks == 1 else "ddp",
            plugins=[AtomicCheckpointIO(), *([environment] if environment else [])],
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            inference_mode=False,
            logger=False,
            log_every_n_steps=1,
            num_sanity_val_steps=0,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    started = environment.world_size() if environment else trainer.world_size
    if started != ranks:
        raise ValueError(
            f"devices={devices} nodes={nodes} makes {ranks} rank(s), but the launcher started "
            f"{started}: start one process for each device"
        )
    return trainer


def fit_and_test(
    trainer: Trainer,
    module: UnrolledTraining,
    data: ProblemData,
    *,
    loggers: Sequence[Logger],
    callbacks: Sequence[Callback],
    threads: int | None,
) -> None:
    """Take the steps that are left, then test the best weights and leave them in the layer."""
    recipe, step = module.recipe, module.progress.step
    process = _ProcessSettings(threads)
    trainer.callbacks = [process, *callbacks]  # type: ignore[attr-defined]
    trainer.loggers = list(loggers)
    trainer.fit_loop.max_epochs = -(-recipe.steps // recipe.validate_every)
    try:
        with _quiet():
            if not module.progress.validations:
                trainer.validate(module, datamodule=data, verbose=False)
            if step < recipe.steps:
                trainer.fit(module, datamodule=data)
            module.layer.load_state_dict(module.progress.best_state)
            trainer.test(module, datamodule=data, verbose=False)
    except SystemExit:
        if isinstance(process.exception, KeyboardInterrupt):
            raise process.exception from None
        raise
    finally:
        process.restore_signals()


class _ProcessSettings(Callback):
    """Keeps the caller's signal handlers and thread count, which Lightning replaces.

    Lightning's own handlers exit with 0 after SIGTERM, and with 1 after Ctrl-C.
    """

    def __init__(self, threads: int | None) -> None:
        self.exception: BaseException | None = None
        self._threads = threads
        self._handlers = {
            number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)
        }

    def restore_signals(self, *args: Any, **kwargs: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._handlers.items():
                signal.signal(number, handler)

    on_validation_start = on_train_start = on_test_start = restore_signals

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._threads is not None:
            torch.set_num_threads(self._threads)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.exception = exception


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on options that this command does not have."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
