"""The loss, and how the optimiser follows it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, check_number

_WARM_UP_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The `training` options of `conf/train.yaml`."""

    steps: int
    learning_rate: float
    smoothing: float
    clip: float
    early_layer_weight: float
    validate_every: int
    wmmse_iterations: int

    def __post_init__(self) -> None:
        for name in ("steps", "validate_every", "wmmse_iterations"):
            check_int(f"training.{name}", getattr(self, name), 1)
        check_number("training.learning_rate", self.learning_rate, above=0, maximum=1e3)
        check_number("training.smoothing", self.smoothing, minimum=0, maximum=1)
        check_number("training.clip", self.clip, minimum=1e-6, maximum=1e6)
        check_number("training.early_layer_weight", self.early_layer_weight, minimum=0, maximum=1)

    def learning_rate_at(self, step: int) -> float:
        """A short linear warm-up, times half a cosine that ends at zero."""
        warm_up = min(1.0, (step + 1) / (_WARM_UP_SHARE * self.steps))
        return self.learning_rate * warm_up * (1 + math.cos(math.pi * step / self.steps)) / 2

    def loss(self, rates: Tensor) -> Tensor:
        """Minus the logarithm of the rate, so that a gain of 1% counts alike at every power.

        `rates` holds the objective after each layer, `[..., layers]`.
        """
        weight = self.early_layer_weight
        rate = (1 - weight) * rates[..., -1] + weight * rates.mean(-1)
        return -rate.clamp_min(torch.finfo(rate.dtype).tiny).log().mean()
