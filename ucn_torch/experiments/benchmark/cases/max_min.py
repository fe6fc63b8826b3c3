"""Max-min fairness and the least power beside the textbook's second-order cone programs."""

import importlib.util
from collections.abc import Iterator
from functools import partial

import torch

from ucn_torch.experiments.benchmark.cases.measures import (
    SHORT_REPEATS,
    Measurement,
    ratio_text,
    solve_timer,
)
from ucn_torch.experiments.benchmark.timing import clock, interleaved_medians, seconds_of
from ucn_torch.experiments.benchmark.workload import Workload, cell_free
from ucn_torch.experiments.tables import duration
from ucn_torch.feasibility import power_used
from ucn_torch.precoders.max_min import MaxMinPrecoder
from ucn_torch.precoders.min_power import MinPowerPrecoder
from ucn_torch.rates import user_rates

_NETWORK = cell_free(3, access_points=6, users=10, side=250.0)
# Both methods stop when a minimum rate and its bound are this near.
_GAP = 1e-3
_DROPS = 6
# The least power is for this share of each drop's max-min rate.
_SHARE = 0.8


@torch.no_grad()
def max_min(workload: Workload) -> Iterator[Measurement]:
    layer = MaxMinPrecoder(gap=_GAP)
    drops = _NETWORK.on(workload, drops=_DROPS)
    problems, batch = list(drops.problems()), drops.batch()
    timers = [solve_timer(layer, problem) for problem in (batch, *problems)]
    together, *apart = interleaved_medians(timers, SHORT_REPEATS * workload.repeats)
    case = f"Speed-up of max-min over bisection with cone programs, {_NETWORK.name}"
    if importlib.util.find_spec("cvxpy") is None:
        text = f"needs cvxpy (max-min took {duration(sum(apart))})"
        yield Measurement(case, None, details={"seconds": sum(apart)}, text=text)
        return
    from ucn_torch.experiments.benchmark.cones import bisect

    on_cpu = [problem.to("cpu", torch.complex128) for problem in problems]
    bisect(on_cpu[0], gap=10)  # warms cvxpy up
    begin = clock(workload.device)
    brackets = list(map(partial(bisect, gap=_GAP), on_cpu))
    cones = clock(workload.device) - begin
    as_batch = f"The same, with its {len(problems)} drops as one batch"
    for name, seconds in (case, sum(apart)), (as_batch, together):
        details = {"seconds": seconds, "cone_seconds": cones}
        text = ratio_text(cones / seconds, seconds, cones)
        yield Measurement(name, cones / seconds, details, text=text)
    least = user_rates(batch, layer(batch)).amin(1).tolist()
    shares = [rate / bracket.low for rate, bracket in zip(least, brackets, strict=True)]
    case = "Max-min's minimum rate over the bisection's, on the worst drop"
    yield Measurement(case, min(shares), {"shares": shares}, text=f"{min(shares):.2%}")


@torch.no_grad()
def min_power(workload: Workload) -> Iterator[Measurement]:
    drops = _NETWORK.on(workload, drops=_DROPS)
    problems, batch = list(drops.problems()), drops.batch()
    rates = _SHARE * MaxMinPrecoder().solve(batch).history[:, -1:]
    layer = MinPowerPrecoder(rates=rates, gap=_GAP)
    case = f"Speed-up of min-power in a batch of {len(problems)} over a cone program for each"
    case += f", {_NETWORK.name}"
    timers = [partial(seconds_of, lambda: layer(batch), workload.device)]
    found = layer.solve(batch)
    if importlib.util.find_spec("cvxpy") is None:
        seconds = timers[0]()
        text = f"needs cvxpy (min-power took {duration(seconds)})"
        yield Measurement(case, None, details={"seconds": seconds}, text=text)
        return
    from ucn_torch.experiments.benchmark.cones import least_power

    def cone_programs() -> list[float]:
        on_cpu = (problem.to("cpu", torch.complex128) for problem in problems)
        return list(map(least_power, on_cpu, rates.flatten().tolist()))

    optimum = found.lower_bound.new_tensor(cone_programs())
    timers.append(partial(seconds_of, cone_programs, workload.device))
    seconds, cones = interleaved_medians(timers, SHORT_REPEATS * workload.repeats)
    details, ratio = {"seconds": seconds, "cone_seconds": cones}, cones / seconds
    yield Measurement(case, ratio, details, text=ratio_text(ratio, seconds, cones))
    power, bound = power_used(found.precoder).sum(1) / optimum, found.lower_bound / optimum
    for name, share in ("power", power.max().item()), ("bound", bound.min().item()):
        case = f"Min-power's {name} over the cone program's optimum, on the worst drop"
        yield Measurement(case, share, text=f"{share:.2%}")
