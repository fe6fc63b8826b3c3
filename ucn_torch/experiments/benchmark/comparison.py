"""Methods side by side: the rate against time and the memory of each, on the same drops."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean, geometric_mean
from typing import NamedTuple

from ucn_torch.experiments.benchmark.memory import peak_tensor_bytes
from ucn_torch.experiments.benchmark.timing import Curve, median_curve, timed_solve, warm_up
from ucn_torch.experiments.problem_config import Problems
from ucn_torch.precoders.base import Precoder, UnsupportedFieldError
from ucn_torch.precoders.iterative import IterativePrecoder
from ucn_torch.precoders.registry import REFERENCE_METHOD
from ucn_torch.precoders.torch_optimisers import AdamPrecoder, LBFGSPrecoder
from ucn_torch.precoders.unrolled import UnrolledPrecoder
from ucn_torch.problem import Problem
from ucn_torch.rates import objective_value, sum_rate

# By then a solve holds all that it ever will, but for the past steps that L-BFGS keeps.
_MEMORY_ITERATIONS = 10


class Score(NamedTuple):
    """What a precoder achieves on the true channels, in bit/s/Hz."""

    sum_rate: float
    objective: float


@dataclass(frozen=True)
class MethodSummary:
    """One method's means over all drops. Without WMMSE beside it, the last three are None.

    Attributes:
        sum_rate: in bit/s/Hz, on the true channels.
        seconds: the time of a whole solve.
        peak_megabytes: of the solve's tensors on the first drop, the result's included.
        objective: its final value in bit/s/Hz, on the channels that the method was given.
        true_objective: the same on the true channels.
        share_of_wmmse: `objective` over WMMSE's.
        drops_reaching_wmmse: on how many drops the method reaches WMMSE's final objective.
        speed_up: WMMSE's time to that value over the method's, as a geometric mean over drops.
            None unless it reaches the value on every drop.
    """

    method: str
    iterations: int
    sum_rate: float
    seconds: float
    peak_megabytes: float
    objective: float
    true_objective: float
    share_of_wmmse: float | None = None
    drops_reaching_wmmse: int | None = None
    speed_up: float | None = None


@dataclass
class MethodComparison:
    """Collects a curve and a score for each method and drop."""

    layers: dict[str, Precoder]
    repeats: int = 1
    drops: list[dict[str, Curve]] = field(default_factory=list)
    scores: list[dict[str, Score]] = field(default_factory=list)
    peak_bytes: dict[str, int] = field(default_factory=dict)

    def leave_out_refusals(self, problem: Problem, names: Sequence[str]) -> dict[str, str]:
        """Remove those of `names` that do not support the problem, and return their reasons."""
        reasons = {}
        for name in names:
            try:
                warm_up(self.layers[name], problem)
            except UnsupportedFieldError as refusal:
                reasons[name] = str(refusal)
                del self.layers[name]
        return reasons

    def add(self, problems: Problems, on_solved: Callable[[], None] = lambda: None) -> None:
        """Time each method, taking turns so that a changing load meets all alike."""
        curves: dict[str, list[Curve]] = {name: [] for name in self.layers}
        scores = {}
        for _ in range(self.repeats):
            for name in self.layers:
                try:
                    curve, scores[name] = self._measure(name, problems)
                except Exception as error:
                    error.add_note(f"method {name}, drop {len(self.drops)}")
                    raise
                curves[name].append(curve)
                on_solved()
        self.drops.append({name: median_curve(repeated) for name, repeated in curves.items()})
        self.scores.append(scores)

    def summaries(self) -> list[MethodSummary]:
        return [self._summary(name) for name in self.layers]

    def _measure(self, name: str, problems: Problems) -> tuple[Curve, Score]:
        layer, (design, truth) = self.layers[name], problems
        warm_up(layer, design)
        curve, precoder = timed_solve(layer, design)
        if name not in self.peak_bytes:
            self.peak_bytes[name] = peak_tensor_bytes(
                partial(_shortened(layer), design), precoder.device
            )
        return curve, Score(*(rate(truth, precoder).item() for rate in (sum_rate, objective_value)))

    def _summary(self, name: str) -> MethodSummary:
        curves = [drop[name] for drop in self.drops]
        score = Score(*map(fmean, zip(*(drop[name] for drop in self.scores), strict=True)))
        objective = fmean(curve.rates[-1] for curve in curves)
        own = partial(
            MethodSummary,
            name,
            self.layers[name].iterations,
            score.sum_rate,
            fmean(curve.seconds[-1] for curve in curves),
            self.peak_bytes[name] / 1e6,
            objective,
            score.objective,
        )
        if REFERENCE_METHOD not in self.layers:
            return own()
        references = [drop[REFERENCE_METHOD] for drop in self.drops]
        goal = fmean(curve.rates[-1] for curve in references)
        ratios = list(map(speed_up, curves, references))
        reached = len(ratios) - ratios.count(None)
        return own(objective / goal if goal else None, reached, mean_if_reached(ratios))


def _shortened(layer: Precoder) -> Precoder:
    """Return a layer with the same peak memory, which is quicker to measure."""
    if isinstance(layer, UnrolledPrecoder) or not isinstance(
        layer, IterativePrecoder | AdamPrecoder | LBFGSPrecoder
    ):
        return layer
    short = copy.copy(layer)
    short.iterations = min(layer.iterations, _MEMORY_ITERATIONS + 2 * getattr(layer, "history", 0))
    return short


def speed_up(curve: Curve, reference: Curve) -> float | None:
    """Return how many times sooner `curve` reaches the reference's final rate, if it does."""
    goal = reference.rates[-1]
    ours, theirs = curve.seconds_to(goal), reference.seconds_to(goal)
    return None if ours is None or theirs is None else theirs / ours


def mean_if_reached(values: Sequence[float | None]) -> float | None:
    """Return the geometric mean over drops, or None unless every drop has a value."""
    reached = [value for value in values if value is not None]
    return geometric_mean(reached) if len(reached) == len(values) else None
