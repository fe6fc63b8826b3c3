"""The TensorBoard logger that every training run has."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from torch.utils.tensorboard import SummaryWriter

from ucn_torch.experiments.train.folder import BOARD
from ucn_torch.experiments.train.module import SCHEDULES


class ResumingTensorBoard(Logger):
    """Unlike Lightning's, it flushes each step, and a resumed run continues its curves.

    Args:
        folder: the run's folder.
        first_step: what an interrupted run logged from this step on is hidden, as it was not saved.
    """

    name = version = ""

    def __init__(self, folder: Path, first_step: int) -> None:
        self._folder, self._first_step = folder, first_step
        self._writer: SummaryWriter | None = None

    @property
    def save_dir(self) -> str:
        return str(self._folder)

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """They are in `config.yaml`."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._writer = self._writer or self._open()
        for tag, value in metrics.items():
            self._writer.add_scalar(tag, value, step)
        self._writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def _open(self) -> SummaryWriter:
        folder = self._folder / BOARD
        # TensorBoard reads files by name, which gives their order only to the second.
        while any(folder.glob(f"events.out.tfevents.{int(time.time())}.*")):
            time.sleep(0.05)
        writer = SummaryWriter(str(folder), purge_step=self._first_step)
        if self._first_step == 0:
            charts = {"rate": ["Multiline", ["validation/(unrolled|fixed|wmmse)"]]}
            charts |= {name: ["Multiline", [f"{name}/.*"]] for name in SCHEDULES}
            writer.add_custom_scalars({"validation": charts})
        return writer
