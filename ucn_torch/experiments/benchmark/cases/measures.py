"""The measurements that the cases share. Each checks the precoder whose rate or time it gives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from ucn_torch.experiments.benchmark.contenders import DEFAULT_METHOD, YARDSTICK
from ucn_torch.experiments.benchmark.timing import (
    Curve,
    checked_history,
    interleaved_medians,
    rate_against_time,
    time_curve,
    warm_up,
)
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.registry import build_method
from ucn_torch.precoders.symplectic import SymplecticPrecoder
from ucn_torch.problem import Problem
from ucn_torch.solvers.core.forms import Choice
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.symplectic.forms import choose_forms
from ucn_torch.solvers.symplectic.mass import Mass, Settings

# A short solve is cheap to repeat, and more easily disturbed.
SHORT_REPEATS = 3
_SHORT_SECONDS = 1.0
_LONG_RUN = 100

# Takes `iterations`.
Builder = Callable[..., Precoder]
default_method: Builder = partial(build_method, DEFAULT_METHOD)
wmmse: Builder = partial(build_method, YARDSTICK)


class InOneForm(SymplecticPrecoder):
    """The curvature mass in the given form, whichever would suit the network."""

    def __init__(self, form: type[Mass], **options: Any) -> None:
        super().__init__(mass="curvature", **options)
        self._form = form

    def _forms(self, network: Network) -> Choice[Mass]:
        return [(self._form(self._settings()), None)]


def chosen_form(problem: Problem) -> Mass:
    """Return the form that the default takes for one instance."""
    ((form, _),) = choose_forms("curvature", network_of(problem), Settings())
    return form


def long_run_rate(problem: Problem) -> float:
    """Return what the default method converges to: a local optimum, and no bound."""
    return checked_history(default_method(iterations=_LONG_RUN), problem)[-1]


def curve_up_to(
    rate: float, build: Builder, problem: Problem, budgets: Sequence[int], repeats: int
) -> Curve:
    """Time solves with the fewest iterations that reach `rate`, or one of the largest budget.

    A method's first iterations do not depend on their number, so a longer run only goes on.
    """
    warm_up(build(), problem)
    for budget in budgets:
        curve = time_curve(build(iterations=budget), problem)
        if curve.rates[-1] >= rate:
            needed = 1 + sum(reached < rate for reached in curve.rates)
            if curve.seconds[needed - 1] < _SHORT_SECONDS:
                repeats *= SHORT_REPEATS
            elif repeats == 1:
                return Curve(curve.seconds[:needed], curve.rates[:needed])
            return rate_against_time(build(iterations=needed), problem, repeats=repeats)
    return curve


def solve_timer(layer: Precoder, problem: Problem) -> Callable[[], float]:
    warm_up(layer, problem)
    return lambda: time_curve(layer, problem).seconds[-1]


def default_solve_seconds(problems: Sequence[Problem], repeats: int) -> list[float]:
    timers = [solve_timer(default_method(), problem) for problem in problems]
    return interleaved_medians(timers, SHORT_REPEATS * repeats)


class _OperatorCount(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def operators_per_iteration(layer: Precoder, problem: Problem) -> float:
    """Return how many operators PyTorch dispatches, views included, after the first iteration."""
    counter, counts = _OperatorCount(), []
    with counter:
        layer.solve(problem, callback=lambda _: counts.append(counter.count))
    return (counts[-1] - counts[0]) / (len(counts) - 1)
