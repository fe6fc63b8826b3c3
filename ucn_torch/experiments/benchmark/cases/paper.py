"""Cases on the benchmark's own drops, which by default are the paper's scenario."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean

from ucn_torch.channels import UMa
from ucn_torch.experiments.benchmark.cases.measures import (
    Measurement,
    curve_up_to,
    default_method,
    default_solve_seconds,
    matmul_timer,
    memory_used,
    ratio_text,
    solve_timer,
    time_ratio,
    wmmse,
)
from ucn_torch.experiments.benchmark.comparison import mean_if_reached, speed_up
from ucn_torch.experiments.benchmark.memory import footprint
from ucn_torch.experiments.benchmark.timing import (
    interleaved_medians,
    rate_against_time,
    time_curve,
    warm_up,
)
from ucn_torch.experiments.benchmark.workload import Scenario, Workload
from ucn_torch.precoders.registry import DEFAULT_METHOD, PAPER_METHOD, build_method
from ucn_torch.problem import Problem

_POWER_DBM = 24
_CLUSTER_SIZE = 3
_ERROR_DB = -20
_BUDGETS = (8, 30, 200)
# The paper's density of users, around one more ring of sites.
_LARGE_NETWORK = Scenario(UMa(sites=19, users=1100, radius=1650.0), _CLUSTER_SIZE)


def time_to_rate(
    workload: Workload, *, power_dbm: float, cluster_size: int | None
) -> Iterator[Measurement]:
    """How many times sooner than WMMSE the default method reaches WMMSE's 50-iteration rate."""
    size = _within_network(workload, cluster_size)
    drops, times = [], []
    for problem in workload.problems(power_dbm=power_dbm, cluster_size=size):
        theirs = rate_against_time(wmmse(), problem, repeats=workload.repeats)
        goal = theirs.rates[-1]
        ours = curve_up_to(goal, default_method, problem, _BUDGETS, workload.repeats)
        times.append((ours.seconds[-1], theirs.seconds[theirs.rates.index(goal)]))
        drops.append(
            {
                "speed_up": speed_up(ours, theirs),
                "wmmse_rate": goal,
                "wmmse_seconds": theirs.seconds_to(goal),
                "rate": ours.rates[-1],
                "seconds": ours.seconds[-1],
                "iterations": len(ours.rates),
            }
        )
    value = mean_if_reached([drop["speed_up"] for drop in drops])
    text = ratio_text(value, *map(geometric_mean, zip(*times, strict=True)))
    case = f"Speed-up to WMMSE's rate, {power_dbm} dBm, cluster size {size}"
    yield Measurement(case, value, {"drops": drops}, text=text)


def cluster_sizes(workload: Workload) -> Iterator[Measurement]:
    for size in sorted({_within_network(workload, size) for size in (1, 5, 10)}):
        yield from time_to_rate(workload, power_dbm=_POWER_DBM, cluster_size=size)


def iteration(workload: Workload) -> Iterator[Measurement]:
    """An iteration of the paper's algorithm against its flops, and against full cooperation."""
    size, stations = _within_network(workload, _CLUSTER_SIZE), _within_network(workload, None)
    sparse, full = _first(workload), _first(workload, stations)
    measures = _iteration_timer(sparse), _iteration_timer(full), matmul_timer(workload)
    seconds, full_seconds, per_flop = interleaved_medians(measures, 5 * workload.repeats)
    flops = gradient_flops(sparse)
    yield Measurement(
        f"Identity-mass iteration over its flops' time, cluster size {size}",
        seconds / (flops * per_flop),
        {"seconds": seconds, "flops": flops, "matmul_flops_per_second": 1 / per_flop},
        text=ratio_text(seconds / (flops * per_flop), seconds, flops * per_flop),
    )
    yield Measurement(
        f"Identity-mass iteration, cluster size {size} over {stations}",
        seconds / full_seconds,
        {"seconds": seconds, "full_cooperation_seconds": full_seconds},
        text=ratio_text(seconds / full_seconds, seconds, full_seconds),
    )


def error_variance(workload: Workload) -> Iterator[Measurement]:
    size = _within_network(workload, _CLUSTER_SIZE)
    posed = workload.posed(power_dbm=_POWER_DBM, cluster_size=size, estimation_error_db=_ERROR_DB)
    robust, plain = default_solve_seconds(next(posed), workload.repeats)
    yield time_ratio("Time with `error_variance`, over that without", robust, plain)


def fairness(workload: Workload) -> Iterator[Measurement]:
    problem = _first(workload)
    problems = problem.replace(objective="proportional_fair"), problem
    fair, plain = default_solve_seconds(problems, workload.repeats)
    yield time_ratio("Time for proportional fairness, over the sum rate's", fair, plain)


def memory(workload: Workload) -> Iterator[Measurement]:
    for size in sorted({_within_network(workload, size) for size in (_CLUSTER_SIZE, None)}):
        used = footprint(DEFAULT_METHOD, _first(workload, size))
        case = f"Memory above the imports, cluster size {size}"
        yield memory_used(case, used.peak - used.imports, used)


def large_network(workload: Workload) -> Iterator[Measurement]:
    """A generated network of 57 BSs: its memory, and its time against the workload's drop."""
    small, large = _first(workload), _LARGE_NETWORK.on(workload).first()
    name = "{} BSs and {:,} users".format(*large.channels.shape[:2])
    used = footprint(DEFAULT_METHOD, large)
    yield memory_used(f"Memory in all, {name}", used.peak, used)
    flops = gradient_flops(large) / gradient_flops(small)
    timers: dict[str, Callable[[Problem], Callable[[], float]]] = {
        "default solve": partial(solve_timer, default_method()),
        "identity iteration": _iteration_timer,
    }
    for what, timer in timers.items():
        before, after = interleaved_medians((timer(small), timer(large)), workload.repeats)
        yield Measurement(
            f"Growth of time over growth of flops, {name}, {what}",
            after / before / flops,
            {"seconds": before, "large_seconds": after, "growth_of_flops": flops},
            text=ratio_text(after / before / flops, after, before),
        )


def gradient_flops(problem: Problem) -> int:
    """The two products of one gradient: `16 * K * links * M`."""
    return 16 * int(problem.serving.sum()) * math.prod(problem.channels.shape[-2:])


def _within_network(workload: Workload, cluster_size: int | None) -> int:
    stations = workload.drops[0].shape[0]
    return min(cluster_size or stations, stations)


def _first(workload: Workload, cluster_size: int = _CLUSTER_SIZE) -> Problem:
    return workload.first(
        power_dbm=_POWER_DBM, cluster_size=_within_network(workload, cluster_size)
    )


def _iteration_timer(problem: Problem) -> Callable[[], float]:
    layer = build_method(PAPER_METHOD, iterations=10)
    warm_up(layer, problem)
    return lambda: time_curve(layer, problem).seconds_per_iteration()
