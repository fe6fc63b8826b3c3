"""The shallow shipped models by time, beside the fixed mode with constants tuned for each depth."""

import re
from collections.abc import Iterator, Sequence
from functools import cache, partial
from statistics import fmean
from typing import Any

from ucn_torch.experiments.benchmark.cases.measures import (
    Measurement,
    chosen_form,
    default_method,
    long_run_rate,
    ratio_text,
    solve_timer,
)
from ucn_torch.experiments.benchmark.timing import checked_history, interleaved_medians
from ucn_torch.experiments.benchmark.tuning import TunedConstants, tune_constants
from ucn_torch.experiments.benchmark.workload import CELL_FREE, PAPER, Scenario, Workload
from ucn_torch.experiments.tables import duration
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.checkpoints import shipped_names
from ucn_torch.precoders.registry import build_method
from ucn_torch.problem import Problem
from ucn_torch.solvers.core.scaling import network_of

_GOAL = 0.98
_DEEPEST, _FIXED_DEPTHS = 3, range(1, 6)
# By the start of the models' names: the scenario, a factor on the counts of drops where they are
# cheap and differ much.
_SCENARIOS = {"cellfree": (CELL_FREE, 5), "uma": (PAPER, 1)}
# Above any seed that a command takes.
_TUNING_SEED, _TUNING_DROPS = 2**40, 2


def unrolled(workload: Workload) -> Iterator[Measurement]:
    for prefix, (scenario, factor) in _SCENARIOS.items():
        names = [name for name in shipped_names() if re.fullmatch(rf"{prefix}-curvature-\d+", name)]
        layers = {name: build_method("unrolled", checkpoint=name) for name in names}
        shallow = {name: layer for name, layer in layers.items() if layer.iterations <= _DEEPEST}
        tuning = scenario.on(workload, seed=_TUNING_SEED, drops=factor * _TUNING_DROPS)
        reported = scenario.on(workload, drops=factor * len(workload.drops))
        yield from _compare(scenario, shallow, _tune(list(tuning.problems())), reported)


def _compare(
    scenario: Scenario,
    trained: dict[str, Precoder],
    constants: list[TunedConstants],
    workload: Workload,
) -> Iterator[Measurement]:
    layers = {
        **{f"fixed {depth}": default_method(iterations=depth) for depth in _FIXED_DEPTHS},
        **{f"tuned {depth}": _with(found, depth) for depth, found in enumerate(constants, 1)},
        **{name: layer.to(workload.device) for name, layer in trained.items()},
    }
    points = dict(zip(layers, _points(list(layers.values()), workload), strict=True))
    fixed, tuned = (
        [p for name, p in points.items() if name.startswith(k)] for k in ("fixed ", "tuned ")
    )
    for name, layer in trained.items():
        depth = layer.iterations
        beside = {"Trained": name, "Tuned constants": f"tuned {depth}", "Default": f"fixed {depth}"}
        for column, key in beside.items():
            share, seconds = points[key]["share"], points[key]["seconds"]
            text = f"{share:.2%} in {duration(seconds)}"
            yield Measurement(
                name, share, details=points[key], table="Weights", column=column, text=text
            )
    ours, theirs = _soonest([points[name] for name in trained]), _soonest([*fixed, *tuned])
    ratio = theirs / ours if ours and theirs else None
    yield Measurement(
        scenario.name,
        ratio,
        details={
            "scenario": scenario.name,
            "goal": _GOAL,
            "fixed": fixed,
            "tuned": tuned,
            "constants": [found._asdict() for found in constants],
            "trained": {name: points[name] for name in trained},
        },
        table="Trained layers",
        column=f"Speed-up to {_GOAL:.0%} over the sooner fixed mode",
        text=ratio_text(ratio, ours or 0, theirs or 0),
    )


def _with(constants: TunedConstants, depth: int) -> Precoder:
    return default_method(iterations=depth, **constants._asdict())


def _tune(problems: list[Problem]) -> list[TunedConstants]:
    """Return the best constants for each depth, from 1."""

    @cache
    def histories(constants: TunedConstants) -> list[list[float]]:
        return [checked_history(_with(constants, _DEEPEST), problem) for problem in problems]

    def rate(depth: int, constants: TunedConstants) -> float:
        return fmean(history[depth] for history in histories(constants))

    # From the defaults, with their restarts, so that tuning can only gain.
    network, form = network_of(problems[0]), chosen_form(problems[0])
    step_size, damping = (x.item() for x in form.default_dynamics(network, form.start(network)))
    return [
        tune_constants(partial(rate, depth), mass="curvature", step_size=step_size, damping=damping)
        for depth in range(1, _DEEPEST + 1)
    ]


def _points(layers: Sequence[Precoder], workload: Workload) -> list[dict[str, Any]]:
    """Return each layer's mean time and mean share of the best rate."""
    times, shares = [], []
    for problem in workload.problems():
        rates = [checked_history(layer, problem)[-1] for layer in layers]
        best = max(long_run_rate(problem), *rates)
        shares.append([rate / best for rate in rates])
        timers = [solve_timer(layer, problem) for layer in layers]
        times.append(interleaved_medians(timers, 3 * workload.repeats))
    return [
        {"seconds": fmean(row[index] for row in times), "share": fmean(r[index] for r in shares)}
        for index in range(len(layers))
    ]


def _soonest(points: list[dict[str, Any]]) -> float | None:
    return min((point["seconds"] for point in points if point["share"] >= _GOAL), default=None)
