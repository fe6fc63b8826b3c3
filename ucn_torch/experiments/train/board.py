"""What TensorBoard shows."""

import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.utils.tensorboard import SummaryWriter

from ucn_torch.experiments.train.module import UnrolledTraining

_SCHEDULES = ("step_size", "damping")


class Board(Callback):
    """Logs by the run's own step, so that a resumed run continues its curves. For rank 0 only."""

    def __init__(self, folder: Path, module: UnrolledTraining) -> None:
        self._folder = folder
        self._module = module
        self._writer: SummaryWriter | None = None

    def on_train_batch_end(self, *_: Any) -> None:
        self._log({f"train/{name}": value for name, value in self._module.step_figures.items()})

    def on_validation_end(self, trainer: Trainer, _: LightningModule) -> None:
        validation = self._module.progress.validations[-1]
        rates = validation[self._module.measure]
        figures = {f"validation/{name}": rate for name, rate in rates.items()}
        figures["validation/gain_over_fixed"] = validation["gain"]
        for name, values in zip(_SCHEDULES, self._module.schedule.tolist(), strict=True):
            figures |= {f"{name}/layer_{index:02d}": v for index, v in enumerate(values, 1)}
        self._log(figures)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _log(self, figures: dict[str, float]) -> None:
        step = self._module.progress.step
        if self._writer is None:
            self._await_a_later_file_name()
            # An interrupted run may have logged a step that it did not live to save.
            self._writer = SummaryWriter(str(self._folder), purge_step=step)
            if step == 0:
                charts = {"rate": ["Multiline", ["validation/(unrolled|fixed|wmmse)"]]}
                charts |= {name: ["Multiline", [f"{name}/.*"]] for name in _SCHEDULES}
                self._writer.add_custom_scalars({"validation": charts})
        for tag, value in figures.items():
            self._writer.add_scalar(tag, value, step)
        self._writer.flush()

    def _await_a_later_file_name(self) -> None:
        """TensorBoard reads files by name, which gives their order only to the second."""
        while any(self._folder.glob(f"events.out.tfevents.{int(time.time())}.*")):
            time.sleep(0.05)
