"""Chosen clusters beside the strongest BSs, at the same number of links."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean

from ucn_torch.experiments.benchmark.cases.measures import (
    Measurement,
    default_method,
    ratio_text,
    solve_timer,
)
from ucn_torch.experiments.benchmark.timing import checked_history, interleaved_medians, seconds_of
from ucn_torch.experiments.benchmark.workload import PAPER, Workload, cell_free
from ucn_torch.precoders.clustering import optimize_clusters

# Each network with the argument that takes its cluster size, and the objective.
_BUDGETS = [
    (cell_free(4), "size", "sum_rate"),
    (cell_free(10), "size", "sum_rate"),
    (cell_free(10), "mean_size", "sum_rate"),
    (PAPER, "size", "sum_rate"),
    (PAPER, "mean_size", "sum_rate"),
    (PAPER, "mean_size", "proportional_fair"),
]


def clusters(workload: Workload) -> Iterator[Measurement]:
    for scenario, argument, objective in _BUDGETS:
        gains, times = [], []
        for strongest in scenario.on(workload).problems(objective=objective):
            everyone = strongest.replace(serving=None)
            choose = partial(optimize_clusters, everyone, **{argument: scenario.cluster_size})
            chosen, plain = (
                checked_history(default_method(), problem)[-1]
                for problem in (strongest.replace(serving=choose()), strongest)
            )
            gains.append(chosen / plain - 1)
            timers: list[Callable[[], float]] = [
                partial(seconds_of, choose, workload.device),
                solve_timer(default_method(), strongest),
            ]
            times.append(interleaved_medians(timers, workload.repeats))
        case = scenario.name + " in the mean" * (argument == "mean_size")
        case += ", proportional fairness" * (objective != "sum_rate")
        cell = partial(Measurement, case, table="Chosen clusters")
        gain, (seconds, solve) = fmean(gains), map(fmean, zip(*times, strict=True))
        yield cell(gain, {"gains": gains}, column="Over the strongest BSs", text=f"{gain:+.1%}")
        yield cell(
            seconds / solve,
            {"seconds": seconds, "solve_seconds": solve},
            column="Time to choose, in default solves",
            text=ratio_text(seconds / solve, seconds, solve),
        )
