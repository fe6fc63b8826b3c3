"""All that a run knows besides its weights and its optimiser's state."""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from torch import Tensor

from ucn_torch.precoders.training_range import TrainingRange

# The objective's values by method, one for each validation or test problem.
Rates = dict[str, list[float]]


@dataclass
class Progress:
    """Plain values only, so that a checkpoint loads without unpickling anything.

    Attributes:
        step: the steps done.
        skipped: the batches whose gradient was not finite.
        typical_norm: a running geometric mean of the gradients' norms; 0 before the first.
        reference_rates: the other methods' rates on the validation problems.
        validations: each validation's step, gain and mean rates.
        best: the validation with the highest gain.
        best_state: the layer's weights at that validation.
        training_range: what the problems of the steps done span, on this rank.
    """

    step: int = 0
    skipped: int = 0
    typical_norm: float = 0.0
    reference_rates: Rates = field(default_factory=dict)
    validations: list[dict[str, Any]] = field(default_factory=list)
    best: dict[str, Any] = field(default_factory=dict)
    best_state: dict[str, Tensor] = field(default_factory=dict)
    training_range: TrainingRange | None = None

    def add_validation(self, rates: Rates, measure: str, state: dict[str, Tensor]) -> None:
        self.reference_rates = {name: rates[name] for name in rates if name != "unrolled"}
        validation = {
            "step": self.step,
            "gain": mean_gain(rates["unrolled"], rates["fixed"]),
            measure: {name: fmean(values) for name, values in rates.items()},
        }
        self.validations.append(validation)
        if not self.best or validation["gain"] > self.best["gain"]:
            self.best = validation
            self.best_state = {name: value.detach().cpu().clone() for name, value in state.items()}


def mean_gain(rates: list[float], reference: list[float]) -> float:
    """Return the mean of `rate / reference - 1`. A problem with nothing to send counts as 0."""
    pairs = zip(rates, reference, strict=True)
    return fmean(rate / other - 1 if other > 0 else 0.0 for rate, other in pairs)
