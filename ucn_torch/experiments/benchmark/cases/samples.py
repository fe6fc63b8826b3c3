"""Cases over many samples: the hardening bound on fading draws, and groups of subcarriers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from ucn_torch.channels import CellFree, UMa
from ucn_torch.experiments.benchmark.cases.measures import (
    Measurement,
    default_method,
    long_run_rate,
    ratio_text,
    solve_timer,
)
from ucn_torch.experiments.benchmark.timing import checked_history, interleaved_medians
from ucn_torch.experiments.benchmark.workload import Scenario, Workload
from ucn_torch.experiments.run.plan import design_indices
from ucn_torch.feasibility import check_precoder
from ucn_torch.problem import POWER_LIMITS, Problem
from ucn_torch.rates import sum_rate
from ucn_torch.solvers.core.cluster_blocks import Quadratic, cluster_blocks
from ucn_torch.solvers.core.scaling import network_of

_ESTIMATED = CellFree(pilots=10)
_DRAWS, _DRAW_COUNTS, _FRESH_DRAWS = 50, (5, 10, 20, 50, 100), 300
_BAND = Scenario(UMa(subcarriers=24), 3)
_DESIGN_COUNTS = (2, 4, 6, 24)


def _fading(workload: Workload, draws: int) -> Workload:
    """Return drops with estimates and their own clusters, for the bound under mean limits."""
    generator = replace(_ESTIMATED, fading_draws=draws)
    fading = Scenario(generator, 1, power_dbm=23, noise_dbm=-94).on(workload)
    changes = {"cluster_size": "auto", "rate": "hardening", "power_limit": "mean"}
    return replace(fading, config=replace(fading.config, **changes))  # type: ignore[arg-type]


def _time_ratio(workload: Workload, problem: Problem, other: Problem) -> tuple[float, str]:
    timers = [solve_timer(default_method(), each) for each in (problem, other)]
    seconds, other_seconds = interleaved_medians(timers, workload.repeats)
    return seconds / other_seconds, ratio_text(seconds / other_seconds, seconds, other_seconds)


def hardening(workload: Workload) -> Iterator[Measurement]:
    """How near the default comes to a long run, and its time over that of the draws apart."""
    for limit in POWER_LIMITS:
        problem = _fading(workload, _DRAWS).first(power_limit=limit)
        cell = partial(Measurement, f"power_limit={limit}", table=f"The bound on {_DRAWS} draws")
        share = checked_history(default_method(), problem)[-1] / long_run_rate(problem)
        yield cell(share, column="Share of a long run", text=f"{share:.2%}")
        apart = problem.replace(samples=None, rate="mean", power_limit="each")
        ratio, text = _time_ratio(workload, problem, apart)
        yield cell(ratio, column="Time over the draws apart", text=text)


@torch.no_grad()
def fresh_draws(workload: Workload) -> Iterator[Measurement]:
    """The bound on the draws that were designed on, and that of the same rule on others."""
    rates: dict[int, list[tuple[float, float]]] = {count: [] for count in _DRAW_COUNTS}
    for design, truth in _fading(workload, max(_DRAW_COUNTS) + _FRESH_DRAWS).posed():
        fresh, true_fresh = (_some(each, slice(-_FRESH_DRAWS, None)) for each in (design, truth))
        for count in _DRAW_COUNTS:
            known, true = (_some(each, slice(count)) for each in (design, truth))
            precoder = default_method()(known)
            again = _same_rule(known, precoder, fresh)
            rates[count].append((_checked_rate(true, precoder), _checked_rate(true_fresh, again)))
    for count, pairs in rates.items():
        cell = partial(Measurement, str(count), table="Draws designed on")
        own, other = (fmean(values) for values in zip(*pairs, strict=True))
        yield cell(own, column="The bound on those", text=f"{own:.1f}")
        yield cell(other, column=f"On {_FRESH_DRAWS} fresh draws", text=f"{other:.1f}")
        yield cell(own / other - 1, column="Too high by", text=f"{own / other - 1:.1%}")


def _same_rule(known: Problem, precoder: Tensor, fresh: Problem) -> Tensor:
    """Precode `fresh` with a solution's prices, mean gains and multipliers: 2 K + B numbers."""
    network, other = network_of(known), network_of(fresh)
    point = network.point(network.to_position(precoder))
    price, signal = network.prices(point)
    radial = network.limits.mean(network.links.inner(point.position, network.gradient(point)))
    # A limit that does not bind has no multiplier, and its block could then be singular.
    multipliers = torch.maximum(-radial[..., None], 1e-3 * network.typical_multiplier(price))
    price, pull, multipliers = (
        values[:1].expand(len(other.weights), *values.shape[1:]).contiguous()
        for values in (price, network.pull(point, price + signal), multipliers)
    )
    minimise = cluster_blocks(other).prepare(Quadratic(price, price, pull), None)
    return other.to_precoder(minimise(other.penalty(price).plus(multipliers)).position())


def groups(workload: Workload) -> Iterator[Measurement]:
    """One precoder for a group of subcarriers, against the middle subcarrier's."""
    size = _BAND.generator.drop(0).subcarriers
    band = _BAND.on(workload).first(group_size=size)
    middle = band.replace(channels=band.channels[size // 2], samples=None, group_size=1)
    with torch.no_grad():
        base = _checked_rate(band, default_method()(middle)[None])
    table = f"A group of {size}, {_BAND.name}"
    yield Measurement(
        "The middle subcarrier", base, table=table, column="Sum rate", text=f"{base:.1f}"
    )
    for count in _DESIGN_COUNTS:
        (indices,) = design_indices(size, size, count, in_proportion=False)
        design = _some(band, indices)
        cell = partial(Measurement, f"Designed on {count}", table=table)
        with torch.no_grad():
            rate = _checked_rate(band, default_method()(design))
        yield cell(rate, column="Sum rate", text=f"{rate:.1f}")
        yield cell(rate / base - 1, column="Gain", text=f"{rate / base - 1:.1%}")
        ratio, text = _time_ratio(workload, design, middle)
        yield cell(ratio, column="Time over one subcarrier's", text=text)


def _some(problem: Problem, samples: slice | list[int]) -> Problem:
    channels = problem.channels[samples]
    return problem.replace(channels=channels, samples=len(channels))


def _checked_rate(problem: Problem, precoder: Tensor) -> float:
    check_precoder(problem, precoder)
    return sum_rate(problem, precoder).item()
