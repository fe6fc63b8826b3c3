"""The speed and memory targets. Each speed is a ratio of two times from the same run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from ucn_torch.benchmark.comparison import mean_speed_up, speed_up
from ucn_torch.benchmark.contenders import DEFAULT_METHOD, PAPER_METHOD, YARDSTICK
from ucn_torch.benchmark.memory import footprint
from ucn_torch.benchmark.timing import (
    Curve,
    interleaved_medians,
    rate_against_time,
    seconds_of,
    time_curve,
    warm_up,
)
from ucn_torch.benchmark.workload import Workload
from ucn_torch.channels import Rayleigh, UMa
from ucn_torch.methods import build_method
from ucn_torch.problem import Problem

_POWER_DBM = 24
_CLUSTER_SIZE = 3
# The default method's iterations do not depend on their number, so a longer run only goes on.
_BUDGETS = (20, 60, 200)
# A short solve is cheap to repeat, and more easily disturbed.
_SHORT_REPEATS = 3
_MATMUL_SIZE = 1024
_BATCH = 1000
# The paper's density of users, around one more ring of sites.
_LARGE_NETWORK = UMa(sites=19, users=1100, radius=1650.0)


@dataclass(frozen=True)
class Figure:
    """A measured value beside its target.

    Attributes:
        value: None where a rate was never reached.
        at_least: whether the target is a least value, or else a greatest.
        details: what the value was computed from.
    """

    case: str
    value: float | None
    target: float
    at_least: bool
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def met(self) -> bool:
        if self.value is None:
            return False
        return self.value >= self.target if self.at_least else self.value <= self.target


def time_to_rate(
    workload: Workload, *, power_dbm: float, cluster_size: int | None, target: float
) -> Iterator[Figure]:
    """How many times sooner than WMMSE the default method reaches WMMSE's 50-iteration rate."""
    size = _within_network(workload, cluster_size)
    drops = []
    for problem in workload.problems(power_dbm, size):
        theirs = rate_against_time(build_method(YARDSTICK), problem, repeats=workload.repeats)
        goal = theirs.rates[-1]
        ours = _curve_up_to(goal, problem, _SHORT_REPEATS * workload.repeats)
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
    value = mean_speed_up([drop["speed_up"] for drop in drops])
    case = f"Speed-up to WMMSE's rate, {power_dbm} dBm, cluster size {size}"
    yield Figure(case, value, target, True, {"drops": drops})


def cluster_sizes(workload: Workload) -> Iterator[Figure]:
    for size in sorted({_within_network(workload, size) for size in (1, 5, 10)}):
        yield from time_to_rate(workload, power_dbm=_POWER_DBM, cluster_size=size, target=1)


def iteration(workload: Workload) -> Iterator[Figure]:
    """An iteration of the paper's algorithm against its flops, and against full cooperation."""
    size, stations = _within_network(workload, _CLUSTER_SIZE), _within_network(workload, None)
    sparse, full = workload.first(_POWER_DBM, size), workload.first(_POWER_DBM, stations)
    measures = _iteration_timer(sparse), _iteration_timer(full), _matmul_timer(workload)
    seconds, full_seconds, per_flop = interleaved_medians(measures, 5 * workload.repeats)
    flops = gradient_flops(sparse)
    yield Figure(
        f"Identity-mass iteration over its flops' time, cluster size {size}",
        seconds / (flops * per_flop),
        1.5,
        False,
        {"seconds": seconds, "flops": flops, "matmul_flops_per_second": 1 / per_flop},
    )
    yield Figure(
        f"Identity-mass iteration, cluster size {size} over {stations}",
        seconds / full_seconds,
        0.25,
        False,
        {"seconds": seconds, "full_cooperation_seconds": full_seconds},
    )


def batch(workload: Workload) -> Iterator[Figure]:
    """Problems of one BS with 4 antennas and 4 users at 10 dB: all at once, and one by one."""
    model = Rayleigh(base_stations=1, users=4, antennas=4, subcarriers=_BATCH, gain_db=0.0)
    channels = model.drop(0).read(0, _BATCH).to(workload.device, workload.dtype)
    together = Problem(channels, power=10, noise=1)
    apart = [Problem(instance, power=10, noise=1) for instance in channels]
    layer, device = build_method(DEFAULT_METHOD), workload.device
    warm_up(layer, apart[0])
    one_by_one = seconds_of(lambda: [layer(problem) for problem in apart], device)
    batched = rate_against_time(layer, together, repeats=5 * workload.repeats).seconds[-1]
    yield Figure(
        f"Speed-up of {_BATCH:,} problems of 4 x 4 as one batch",
        one_by_one / batched,
        50,
        True,
        {"batch_seconds": batched, "one_by_one_seconds": one_by_one},
    )


def memory(workload: Workload) -> Iterator[Figure]:
    for size in sorted({_within_network(workload, size) for size in (_CLUSTER_SIZE, None)}):
        used = footprint(DEFAULT_METHOD, workload.first(_POWER_DBM, size))
        case = f"MB above the imports, cluster size {size}"
        yield Figure(case, (used.peak - used.imports) / 1e6, 300, False, used._asdict())


def large_network(workload: Workload) -> Iterator[Figure]:
    """A generated network of 57 BSs: its memory, and its time against the workload's drop."""
    small = workload.first(_POWER_DBM, _within_network(workload, _CLUSTER_SIZE))
    large = replace(workload, drops=[_LARGE_NETWORK.drop(0)], noise_dbm=-104).first(
        _POWER_DBM, _CLUSTER_SIZE
    )
    name = "{} BSs and {:,} users".format(*large.channels.shape[:2])
    used = footprint(DEFAULT_METHOD, large)
    yield Figure(f"MB in all, {name}", used.peak / 1e6, 3000, False, used._asdict())
    flops = gradient_flops(large) / gradient_flops(small)
    for what, timer in ("default solve", _solve_timer), ("identity iteration", _iteration_timer):
        before, after = interleaved_medians(
            (timer(small), timer(large)), _SHORT_REPEATS * workload.repeats
        )
        yield Figure(
            f"Growth of time over growth of flops, {name}, {what}",
            after / before / flops,
            1,
            False,
            {"seconds": before, "large_seconds": after, "growth_of_flops": flops},
        )


TARGETS: dict[str, Callable[[Workload], Iterator[Figure]]] = {
    "time_to_rate": partial(time_to_rate, power_dbm=24, cluster_size=3, target=10),
    "time_to_rate_40dbm": partial(time_to_rate, power_dbm=40, cluster_size=3, target=20),
    "cluster_sizes": cluster_sizes,
    "full_cooperation": partial(time_to_rate, power_dbm=24, cluster_size=None, target=5),
    "iteration": iteration,
    "batch": batch,
    "memory": memory,
    "large_network": large_network,
}


def gradient_flops(problem: Problem) -> int:
    """The two products of one gradient: `16 * K * links * M`."""
    return 16 * int(problem.serving.sum()) * math.prod(problem.channels.shape[-2:])


def _within_network(workload: Workload, cluster_size: int | None) -> int:
    stations = workload.drops[0].shape[0]
    return min(cluster_size or stations, stations)


@torch.no_grad()
def _curve_up_to(rate: float, problem: Problem, repeats: int) -> Curve:
    """Time solves with the fewest iterations that reach `rate`, or one that tries its longest."""
    for budget in _BUDGETS:
        curve = time_curve(build_method(DEFAULT_METHOD, iterations=budget), problem)
        if curve.rates[-1] >= rate:
            needed = 1 + sum(reached < rate for reached in curve.rates)
            layer = build_method(DEFAULT_METHOD, iterations=needed)
            return rate_against_time(layer, problem, repeats=repeats)
    return curve


def _iteration_timer(problem: Problem) -> Callable[[], float]:
    layer = build_method(PAPER_METHOD, iterations=10)
    warm_up(layer, problem)
    return lambda: time_curve(layer, problem).seconds_per_iteration()


def _solve_timer(problem: Problem) -> Callable[[], float]:
    layer = build_method(DEFAULT_METHOD)
    warm_up(layer, problem)
    return lambda: time_curve(layer, problem).seconds[-1]


def _matmul_timer(workload: Workload) -> Callable[[], float]:
    """Seconds per flop of PyTorch's product of two large complex matrices, at its best."""
    size, device = _MATMUL_SIZE, workload.device
    generator = torch.Generator().manual_seed(0)
    a, b = torch.randn(2, size, size, dtype=workload.dtype, generator=generator).to(device)
    multiply = partial(torch.matmul, a, b, out=torch.empty_like(a))
    return lambda: min(seconds_of(multiply, device) for _ in range(3)) / (8 * size**3)
