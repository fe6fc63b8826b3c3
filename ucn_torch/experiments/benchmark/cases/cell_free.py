"""Cases on cell-free networks."""

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import fmean, geometric_mean

from ucn_torch.experiments.benchmark.cases.measures import (
    Builder,
    InOneForm,
    Measurement,
    curve_up_to,
    default_method,
    default_solve_seconds,
    long_run_rate,
    memory_used,
    operators_per_iteration,
    ratio_text,
    time_ratio,
    wmmse,
)
from ucn_torch.experiments.benchmark.comparison import mean_if_reached, speed_up
from ucn_torch.experiments.benchmark.memory import footprint
from ucn_torch.experiments.benchmark.timing import checked_history, time_curve
from ucn_torch.experiments.benchmark.workload import (
    CELL_FREE,
    LARGE_CELL_FREE,
    Scenario,
    Workload,
    cell_free,
)
from ucn_torch.experiments.tables import duration
from ucn_torch.precoders.registry import DEFAULT_METHOD
from ucn_torch.problem import Problem
from ucn_torch.solvers.symplectic.link_mass import LinkMass

GOAL = 0.99
_SHAPES = (
    cell_free(5, access_points=25),
    CELL_FREE,
    cell_free(30),
    cell_free(30, access_points=400, antennas=1),
)
_per_link: Builder = partial(InOneForm, LinkMass)
# The most iterations that each may take, tried in turn.
_RACE = {
    "Curvature mass": (default_method, (10, 100)),
    "WMMSE": (wmmse, (100,)),
    "Per-link form": (_per_link, (20,)),
}


def time_to_share(
    build: Builder,
    budgets: Sequence[int],
    problems: Sequence[Problem],
    best: Sequence[float],
    repeats: int,
) -> Measurement:
    """Return the mean time to `GOAL` times each drop's `best`, or else where the method ends."""
    curves = [
        curve_up_to(GOAL * rate, build, problem, budgets, repeats)
        for problem, rate in zip(problems, best, strict=True)
    ]
    drops = list(zip(curves, best, strict=True))
    times = [curve.seconds_to(GOAL * rate) for curve, rate in drops]
    shares = [curve.rates[-1] / rate for curve, rate in drops]
    text = duration(geometric_mean(curve.seconds[-1] for curve in curves))
    if missed := [share for share, time in zip(shares, times, strict=True) if time is None]:
        text = f"over {text} ({len(missed)} of {len(drops)} drops end at {fmean(missed):.1%})"
    details = {
        "seconds": [curve.seconds[-1] for curve in curves],
        "iterations": [len(curve.rates) for curve in curves],
        "shares": shares,
    }
    return Measurement("", mean_if_reached(times), details=details, text=text)


def cell_free_shapes(workload: Workload) -> Iterator[Measurement]:
    for scenario in _SHAPES:
        yield from _shape(scenario, workload)


def _shape(scenario: Scenario, workload: Workload) -> Iterator[Measurement]:
    problems, layer = list(scenario.on(workload).problems()), default_method()
    cell = partial(Measurement, scenario.name, table="Cell-free network")
    best = [long_run_rate(problem) for problem in problems]
    share = fmean(checked_history(layer, p)[-1] / b for p, b in zip(problems, best, strict=True))
    yield cell(share, column=f"After {layer.iterations} iterations", text=f"{share:.2%}")
    for name, (build, budgets) in _RACE.items():
        found = time_to_share(build, budgets, problems, best, workload.repeats)
        column = f"{name}, to {GOAL:.0%}"
        yield cell(found.value, details=found.details, column=column, text=found.text)
    count = operators_per_iteration(default_method(iterations=6), problems[0])
    yield cell(count, column="Operators an iteration", text=f"{count:,.0f}")


def cell_free_fairness(workload: Workload) -> Iterator[Measurement]:
    problem = CELL_FREE.on(workload).first()
    problems = problem.replace(objective="proportional_fair"), problem
    fair, plain = default_solve_seconds(problems, 3 * workload.repeats)
    case = f"Time for proportional fairness over the sum rate's, {CELL_FREE.name}"
    yield time_ratio(case, fair, plain)


def large_cell_free(workload: Workload) -> Iterator[Measurement]:
    """One drop of 1,000 APs: how soon the default has the per-link form's rate, and its memory."""
    problem, name = LARGE_CELL_FREE.on(workload).first(), LARGE_CELL_FREE.name
    theirs = time_curve(_per_link(), problem)
    goal = theirs.rates[-1]
    ours = curve_up_to(goal, default_method, problem, (5, 20), workload.repeats)
    ratio = speed_up(ours, theirs)
    yield Measurement(
        f"Speed-up to the per-link form's rate after 20 iterations, {name}",
        ratio,
        details={"default": ours._asdict(), "per_link": theirs._asdict()},
        text=ratio_text(ratio, ours.seconds[-1], theirs.seconds[theirs.rates.index(goal)]),
    )
    used = footprint(DEFAULT_METHOD, problem)
    yield memory_used(f"Memory in all, {name}", used.peak, used)
