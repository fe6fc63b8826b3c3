"""The LightningModule."""

import copy
import math
from statistics import fmean
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ucn_torch import (
    SymplecticPrecoder,
    UnrolledPrecoder,
    WMMSEPrecoder,
    check_precoder,
    objective_value,
)
from ucn_torch.channels.drop import random_stream
from ucn_torch.experiments.problem_config import Problems
from ucn_torch.experiments.train.gradients import exact_gradient, smoothed_gradient
from ucn_torch.experiments.train.progress import Progress, Rates
from ucn_torch.experiments.train.recipe import Recipe
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.checkpoints import RECORD_KEY, describe_layer
from ucn_torch.precoders.training_range import range_of
from ucn_torch.precoders.unrolled import layer_options

SCHEDULES = ("step_size", "damping")
_SMOOTHING_STREAM = 3  # the problems take the streams below it
MEASURES = {"sum_rate": "sum_rate", "proportional_fair": "geometric_mean_rate"}
_NORM_MEMORY = 0.9
_ADAM_BETAS = (0.9, 0.99)


class UnrolledTraining(LightningModule):
    """Raises the objective on the true channels, and validates it beside the fixed mode and WMMSE.

    Args:
        layer: what to train.
        recipe: how.
        settings: plain values that describe the run, such as its `seed`, kept in its checkpoints.

    Attributes:
        measure: the name of the objective's value in logs and records.
        test_rates: each method's rates after `Trainer.test`.
    """

    def __init__(self, layer: UnrolledPrecoder, recipe: Recipe, settings: dict[str, Any]) -> None:
        super().__init__()
        self.layer = layer
        self.recipe = recipe
        self.settings = settings
        self.measure = MEASURES[settings["objective"]]
        self.progress = Progress()
        self.test_rates: Rates = {}
        # In a plain dict, so that they are neither trained nor saved.
        self._references: dict[str, Precoder] = {
            "initial": copy.deepcopy(layer),
            "fixed": SymplecticPrecoder(
                iterations=layer.layers, mass=layer.mass, full_power=layer.full_power
            ),
            "solver": SymplecticPrecoder(mass="curvature", full_power=layer.full_power),
            "wmmse": WMMSEPrecoder(iterations=recipe.wmmse_iterations),
        }
        self._optimizer_state: dict[str, Any] | None = None
        self._callback_states: dict[str, Any] = {}
        self._usable_batches = 0
        self._rows: dict[int, dict[str, float]] = {}
        self._schedules: list[Tensor] = []

    def layer_options(self) -> dict[str, Any]:
        return layer_options(self.layer)

    def steps_to_next_validation(self) -> range:
        step, every = self.progress.step, self.recipe.validate_every
        return range(step, min(step - step % every + every, self.recipe.steps))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.layer.parameters(), betas=_ADAM_BETAS)
        if self._optimizer_state is not None:
            optimizer.load_state_dict(self._optimizer_state)
        return optimizer

    def training_step(self, batches: list[Problems]) -> Tensor:
        """Return a linear stand-in for the loss, whose gradient is the mean of clipped ones.

        Norms vary a hundredfold between problems, so each batch's gradient is clipped by itself.
        The stand-in hands their mean to Lightning and DDP like any other loss.
        """
        problems = (batch.design for batch in batches)
        self.progress.training_range = range_of(problems, self.progress.training_range)
        parameters = parameters_to_vector(self.layer.parameters())
        direction = torch.zeros_like(parameters)
        usable, rate, log_norms = 0, 0.0, []
        for number, batch in enumerate(batches):
            gradient, batch_rate = self._gradient(batch, number)
            norm = gradient.norm().item()
            if not math.isfinite(norm):
                continue
            usable, rate = usable + 1, rate + batch_rate
            if norm > 0:
                log_norms.append(math.log(norm))
                limit = self.recipe.clip * (self.progress.typical_norm or norm)
                direction += (gradient / max(norm, limit)).to(direction.dtype)
        totals = [usable, len(batches) - usable, rate, sum(log_norms), len(log_norms)]
        self._tally(*self._sum_over_ranks(totals))
        return parameters @ direction / len(batches)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        learning_rate = self.recipe.learning_rate_at(self.progress.step)
        optimizer.param_groups[0]["lr"] = learning_rate
        if not self._usable_batches:
            optimizer.zero_grad(set_to_none=True)  # Adam then leaves weights and moments alone
        self.progress.step += 1
        self._log({"train/learning_rate": learning_rate})

    def validation_step(self, numbered: tuple[int, Problems]) -> None:
        index, problems = numbered
        known = self.progress.reference_rates
        self._rows[index] = {"unrolled": self._rate(self.layer, problems)} | {
            name: known[name][index] if known else self._rate(self._references[name], problems)
            for name in ("fixed", "wmmse")
        }
        self._schedules.append(torch.cat(self.layer.schedule(problems.design)).cpu())

    def on_validation_epoch_end(self) -> None:
        self.progress.add_validation(self._gather_rates(), self.measure, self.layer.state_dict())
        latest = self.progress.validations[-1]
        metrics = {f"validation/{name}": rate for name, rate in latest[self.measure].items()}
        metrics["validation/gain_over_fixed"] = latest["gain"]
        # A mean over this rank's problems only.
        schedules = torch.stack(self._schedules).mean(0).tolist()
        for name, values in zip(SCHEDULES, schedules, strict=True):
            metrics |= {f"{name}/layer_{index:02d}": v for index, v in enumerate(values, 1)}
        self._schedules.clear()
        self._log(metrics)

    def test_step(self, numbered: tuple[int, Problems]) -> None:
        index, problems = numbered
        methods = {"unrolled": self.layer, **self._references}
        self._rows[index] = {name: self._rate(method, problems) for name, method in methods.items()}

    def on_test_epoch_end(self) -> None:
        self.test_rates = self._gather_rates()
        self._log({f"test/{name}": fmean(rates) for name, rates in self.test_rates.items()})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The step alone says where the run is; Lightning's counters restart with each process.
        del checkpoint["loops"]
        checkpoint["global_step"] = self.progress.step
        checkpoint["epoch"] = self.progress.step // self.recipe.validate_every
        checkpoint[RECORD_KEY] = describe_layer(
            **self.layer_options(), training_range=self.progress.training_range
        ) | {
            "settings": self.settings,
            "progress": vars(self.progress),
        }

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Resume from a checkpoint: call this before `Trainer.fit`."""
        self.load_state_dict(checkpoint["state_dict"])
        self.progress = Progress(**checkpoint[RECORD_KEY]["progress"])
        # Before the first step there is no optimiser yet.
        self._optimizer_state = next(iter(checkpoint["optimizer_states"]), None)
        self._callback_states = checkpoint.get("callbacks", {})

    def on_fit_start(self) -> None:
        """Set Lightning's counters and the callbacks to where a resumed run stopped."""
        loop, step = self.trainer.fit_loop, self.progress.step
        loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
        epochs: Any = loop.epoch_progress.current
        epochs.processed = epochs.completed = step // self.recipe.validate_every
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if state := self._callback_states.get(callback.state_key):
                callback.load_state_dict(state)

    def _log(self, metrics: dict[str, float]) -> None:
        """Log values that all ranks agree on. Loggers take `step` as their horizontal axis."""
        self.log_dict({"step": float(self.progress.step), **metrics}, batch_size=1)

    def _gradient(self, batch: Problems, number: int) -> tuple[Tensor, float]:
        arguments, width = (self.layer, batch, self.recipe.loss), self.recipe.smoothing
        if not width:
            return exact_gradient(*arguments)
        place = (self.progress.step, self.global_rank, number)
        random = random_stream(self.settings["seed"], _SMOOTHING_STREAM, *place)
        return smoothed_gradient(*arguments, width=width, random=random)

    def _tally(
        self, usable: float, skipped: float, rate: float, log_norm: float, norms: float
    ) -> None:
        progress = self.progress
        self._usable_batches = round(usable)
        progress.skipped += round(skipped)
        norm = math.exp(log_norm / norms) if norms else math.nan
        if norms:
            typical = progress.typical_norm or norm
            progress.typical_norm = typical**_NORM_MEMORY * norm ** (1 - _NORM_MEMORY)
        self._log(
            {
                f"train/{self.measure}": rate / usable if usable else math.nan,
                "train/gradient_norm": norm,
                "train/skipped_gradients": float(progress.skipped),
            }
        )

    def _sum_over_ranks(self, values: list[float]) -> list[float]:
        totals = torch.tensor(values, dtype=torch.float64, device=self.device)
        return self.trainer.strategy.reduce(totals, reduce_op="sum").tolist()

    def _rate(self, method: Precoder, problems: Problems) -> float:
        precoder = method.to(self.device)(problems.design)
        check_precoder(problems.truth, precoder)
        return objective_value(problems.truth, precoder).item()

    def _gather_rates(self) -> Rates:
        parts = [self._rows] * self.trainer.world_size
        if len(parts) > 1:
            torch.distributed.all_gather_object(parts, self._rows)
        rows = dict(sorted(item for part in parts for item in part.items()))
        self._rows = {}
        return {name: [row[name] for row in rows.values()] for name in rows[0]}
