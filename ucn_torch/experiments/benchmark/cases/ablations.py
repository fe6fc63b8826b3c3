"""What the parts of the method are worth: its momentum, and each form of the curvature mass."""

from collections.abc import Iterator
from functools import cache, partial
from statistics import fmean

from ucn_torch.channels import UMa
from ucn_torch.experiments.benchmark.cases.cell_free import GOAL, time_to_share
from ucn_torch.experiments.benchmark.cases.measures import (
    Builder,
    InOneForm,
    Measurement,
    chosen_form,
)
from ucn_torch.experiments.benchmark.timing import checked_history
from ucn_torch.experiments.benchmark.tuning import compass_search, untrained_constants
from ucn_torch.experiments.benchmark.workload import CELL_FREE, PAPER, Scenario, Workload, cell_free
from ucn_torch.precoders.registry import DEFAULT_METHOD, PAPER_METHOD, build_method
from ucn_torch.problem import Problem
from ucn_torch.solvers.symplectic.cluster_mass import ClusterMass
from ucn_torch.solvers.symplectic.link_mass import LinkMass

# So much damping that nothing of a move is left for the next step.
NO_MOMENTUM = 1e12
# Each mass's method, the factor between the step sizes tried, and which step rules are tried.
_MASSES = {
    "identity": (PAPER_METHOD, 2**0.5, (False, True)),
    "curvature": (DEFAULT_METHOD, 2 ** (1 / 6), (True,)),
}
_SCENARIOS = (PAPER, CELL_FREE)
_EARLY = 5
_FORMS = {"Per link": LinkMass, "Per cluster": ClusterMass}
_FORM_BUDGETS = (10, 30)
_CROSSING = (
    # 256 antennas in all, from a few large arrays to many small ones.
    *(
        cell_free(size, access_points=count, antennas=256 // count)
        for count, size in ((4, 1), (4, 2), (16, 4), (64, 10))
    ),
    # The paper's layout and load, with growing panels.
    Scenario(UMa(users=20, rows=2, columns=4), 3),
    Scenario(UMa(users=75, rows=4, columns=8), 3),
    Scenario(UMa(users=75, rows=4, columns=8), 10),
    Scenario(UMa(users=110, rows=6, columns=8), 3),
)


def momentum(workload: Workload) -> Iterator[Measurement]:
    for scenario in _SCENARIOS:
        problems = list(scenario.on(workload).problems())
        for mass in _MASSES:
            yield from _momentum(f"{scenario.name}: {mass} mass", mass, problems)


def _momentum(case: str, mass: str, problems: list[Problem]) -> Iterator[Measurement]:
    """The default against the same with no momentum, whose step is tuned on the first drop."""
    method, factor, rules = _MASSES[mass]
    cell = partial(Measurement, case, table="What the momentum adds")
    layer = build_method(method)
    moving = [checked_history(layer, problem) for problem in problems]
    steps = [untrained_constants(mass, problem).step_size for problem in problems]

    @cache
    def damped(adaptive: bool, power: int, drop: int) -> list[float]:
        options = {"step_size": steps[drop] * factor**power, "damping": NO_MOMENTUM}
        return checked_history(build_method(method, adaptive=adaptive, **options), problems[drop])

    def rate(count: int, adaptive: bool, power: int) -> float:
        return damped(adaptive, power, 0)[count]

    for column, count in (f"After {_EARLY} iterations", _EARLY), ("At the end", layer.iterations):
        tuned = [(rule, compass_search(partial(rate, count, rule), 1)[0]) for rule in rules]
        rule, power = max(tuned, key=lambda found: rate(count, *found))
        without = [damped(rule, power, drop)[count] for drop in range(len(problems))]
        with_it = [history[count] for history in moving]
        gain = fmean(with_it) / fmean(without) - 1
        details = {"with": with_it, "without": without, "step_factor": factor**power}
        yield cell(gain, details=details, column=column, text=f"{gain:+.2%}")
    means = [fmean(rates) for rates in zip(*moving, strict=True)]
    needed = next((index for index, mean in enumerate(means) if mean >= fmean(without)), None)
    text = f"{'more' if needed is None else needed}, against {layer.iterations}"
    yield cell(needed, column="Iterations to the final rate without it", text=text)


def forms(workload: Workload) -> Iterator[Measurement]:
    """The time that each form of the curvature mass takes to 99% of the better one's rate."""
    builders: dict[str, Builder] = {name: partial(InOneForm, f) for name, f in _FORMS.items()}
    for scenario in _CROSSING:
        problems = list(scenario.on(workload).problems())
        cell = partial(Measurement, scenario.name, table=f"Time to {GOAL:.0%} in each form")
        best = [
            max(checked_history(b(iterations=_FORM_BUDGETS[-1]), p)[-1] for b in builders.values())
            for p in problems
        ]
        for name, build in builders.items():
            found = time_to_share(build, _FORM_BUDGETS, problems, best, workload.repeats)
            yield cell(found.value, details=found.details, column=name, text=found.text)
        chosen = chosen_form(problems[0])
        text = next(name for name, form in _FORMS.items() if isinstance(chosen, form)).lower()
        yield cell(None, column="Chosen", text=text)
