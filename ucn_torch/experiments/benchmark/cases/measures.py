"""The measurements that the cases share. Each checks the precoder whose rate or time it gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from ucn_torch._support.torch_internals import on_each_operator
from ucn_torch.experiments.benchmark.memory import Footprint
from ucn_torch.experiments.benchmark.timing import (
    Curve,
    checked_history,
    interleaved_medians,
    rate_against_time,
    seconds_of,
    time_curve,
    warm_up,
)
from ucn_torch.experiments.benchmark.workload import Workload
from ucn_torch.experiments.tables import duration, rounded
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.registry import DEFAULT_METHOD, REFERENCE_METHOD, build_method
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
_MATMUL_SIZE = 1024

# Takes `iterations`.
Builder = Callable[..., Precoder]
default_method: Builder = partial(build_method, DEFAULT_METHOD)
wmmse: Builder = partial(build_method, REFERENCE_METHOD)


@dataclass(frozen=True)
class Measurement:
    """A measured value, which is one cell of a table.

    Attributes:
        case: its row.
        value: None where a rate was never reached.
        details: what the value was computed from.
        table: the heading of its table's first column.
        text: the cell; if empty, the value.
    """

    case: str
    value: float | None
    details: dict[str, Any] = field(default_factory=dict)
    table: str = "Case"
    column: str = "Measured"
    text: str = ""


def ratio_text(ratio: float | None, seconds: float, other_seconds: float) -> str:
    if ratio is None:
        return "not reached"
    return f"{rounded(ratio, 2)} ({duration(seconds)} against {duration(other_seconds)})"


def time_ratio(case: str, seconds: float, plain_seconds: float) -> Measurement:
    ratio, details = seconds / plain_seconds, {"seconds": seconds, "plain_seconds": plain_seconds}
    return Measurement(case, ratio, details, text=ratio_text(ratio, seconds, plain_seconds))


def memory_used(case: str, size: int, used: Footprint) -> Measurement:
    return Measurement(case, size / 1e6, used._asdict(), text=f"{size / 1e6:,.0f} MB")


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

    A method's first iterations do not depend on their number, so a longer run only goes on. The
    exception is the lowered noise of crowded multi-antenna networks, which a short run hurries.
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


@torch.no_grad()
def operators_per_iteration(layer: Precoder, problem: Problem) -> float:
    """Return how many operators PyTorch dispatches, views included, after the first iteration."""
    seen: list[None] = []
    counts: list[int] = []
    with on_each_operator(lambda *_: seen.append(None)):
        layer.solve(problem, callback=lambda _: counts.append(len(seen)))
    return (counts[-1] - counts[0]) / (len(counts) - 1)


def matmul_timer(workload: Workload) -> Callable[[], float]:
    """Seconds per flop of PyTorch's product of two large complex matrices, at its best."""
    size, device = _MATMUL_SIZE, workload.device
    generator = torch.Generator().manual_seed(0)
    a, b = torch.randn(2, size, size, dtype=workload.dtype, generator=generator).to(device)
    multiply = partial(torch.matmul, a, b, out=torch.empty_like(a))
    return lambda: min(seconds_of(multiply, device) for _ in range(SHORT_REPEATS)) / (8 * size**3)
