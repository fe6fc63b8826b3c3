"""Wall time of whole solves: the start, all set-up and writing out the precoder are included."""

import contextlib
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch.experiments.machine import clock
from ucn_torch.feasibility import check_precoder
from ucn_torch.precoders.base import Precoder, Solution
from ucn_torch.problem import Problem
from ucn_torch.rates import objective_value

_WARM_UP_ITERATIONS = 2
# Single precision can leave a history this far from the score, near an SNR of 90 dB.
_ROUNDING = 0.01


class Curve(NamedTuple):
    """Rate against wall time: one point per iteration from the first, or one for a closed form.

    Attributes:
        seconds: what a solve takes that stops there.
        rates: the objective of what it returns in bit/s/Hz, averaged over any batch.
    """

    seconds: list[float]
    rates: list[float]

    def seconds_to(self, rate: float) -> float | None:
        """Return the time to reach `rate`, or None if the curve stays below it."""
        return next((t for t, r in zip(self.seconds, self.rates, strict=True) if r >= rate), None)

    def seconds_per_iteration(self) -> float:
        return (self.seconds[-1] - self.seconds[0]) / (len(self.seconds) - 1)


class _WarmedUp(Exception):
    pass


def rate_against_time(layer: Precoder, problem: Problem, *, repeats: int = 1) -> Curve:
    """Warm up, then time `repeats` solves and return their median."""
    warm_up(layer, problem)
    return median_curve([time_curve(layer, problem) for _ in range(repeats)])


@torch.no_grad()
def warm_up(layer: Precoder, problem: Problem) -> None:
    """Run the first iterations, so that loading and compiling kernels is not timed."""

    def stop(iteration: int) -> None:
        if iteration >= _WARM_UP_ITERATIONS:
            raise _WarmedUp

    with contextlib.suppress(_WarmedUp):
        layer.solve(problem, callback=stop)


def time_curve(layer: Precoder, problem: Problem) -> Curve:
    return timed_solve(layer, problem)[0]


@torch.no_grad()
def timed_solve(layer: Precoder, problem: Problem) -> tuple[Curve, Tensor]:
    """Time one solve, reading the clock after each iteration. Then check and score its precoder."""
    device = problem.channels.device
    marks: list[float] = []
    begin = clock(device)
    solution = layer.solve(problem, callback=lambda _: marks.append(clock(device)))
    end = clock(device)
    check_precoder(problem, solution.precoder)
    score = objective_value(problem, solution.precoder).mean().item()
    history = _mean_history(solution)
    # A history may be of something else, such as the minimum rate. Then only the result counts.
    if not 0 < len(marks) < len(history) or abs(history[-1] - score) > _ROUNDING * score:
        return Curve([end - begin], [score]), solution.precoder
    # A solve that stopped earlier would also have had to write out its precoder.
    overhead = end - marks[-1]
    rates = [min(rate, score) for rate in history[1 : 1 + len(marks)]]
    return Curve([mark - begin + overhead for mark in marks], rates), solution.precoder


@torch.no_grad()
def checked_history(layer: Precoder, problem: Problem) -> list[float]:
    """Solve without timing, and return the history of a feasible result, averaged over a batch."""
    solution = layer.solve(problem)
    check_precoder(problem, solution.precoder)
    return _mean_history(solution)


def _mean_history(solution: Solution) -> list[float]:
    return solution.history.reshape(-1, solution.history.shape[-1]).mean(0).tolist()


def median_curve(curves: Sequence[Curve]) -> Curve:
    """Return the median time of repeated solves, point by point."""
    seconds = [
        statistics.median(times) for times in zip(*(c.seconds for c in curves), strict=False)
    ]
    return Curve(seconds, curves[0].rates[: len(seconds)])


def mean_curve(curves: Sequence[Curve]) -> Curve:
    """Average over drops, point by point. A solve that stopped early stays at its last point."""
    length = max(len(curve.rates) for curve in curves)

    def mean(series: Sequence[list[float]]) -> list[float]:
        return [statistics.fmean(s[min(i, len(s) - 1)] for s in series) for i in range(length)]

    return Curve(mean([c.seconds for c in curves]), mean([c.rates for c in curves]))


@torch.no_grad()
def seconds_of(action: Callable[[], object], device: torch.device) -> float:
    begin = clock(device)
    action()
    return clock(device) - begin


def interleaved_medians(measures: Sequence[Callable[[], float]], repeats: int) -> list[float]:
    """Take the measurements in turns, so that a machine's changing load meets all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [statistics.median(values) for values in zip(*rounds, strict=True)]
