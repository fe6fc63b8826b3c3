"""Every number that the paper states, beside ours, and the rules for "converged" and "holds"."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ucn_torch.experiments.paper.figures import GRADIENT_METHODS, timed, timed_symplectic
from ucn_torch.experiments.paper.plan import (
    COMPARED_ITERATIONS,
    LOW_POWER_DBM,
    MIDDLE_POWER_DBM,
    POWER_DBM,
    PaperSettings,
    Results,
    Solve,
    gain,
)
from ucn_torch.experiments.paper.readings import Reading

_CONVERGED_WITHIN = 0.01
_HOLDS_WITHIN = 0.25
# In percent: over WMMSE from RZF and from a random start, and from one cluster size to the next.
OVER_WMMSE, RANDOM_OVER_WMMSE, OVER_CELLULAR, OVER_CLUSTERED = 29.3, 13.2, 86.6, 28.9
EARLY_OVER_NAGD, FINAL_OVER_NAGD = 6.86, 3.97
# A line search costs about the same in every iteration, so a few tell its cost.
_COSTED_ITERATIONS = 10


class Claim(NamedTuple):
    """A statement of the paper, with `values`, our figure for it on each drop."""

    statement: str
    paper: str
    ours: str
    holds: str
    values: np.ndarray


def converged_at(rates: np.ndarray, within: float = _CONVERGED_WITHIN) -> np.ndarray:
    """Return each drop's first iteration within that share of the run's final rate."""
    return (rates >= (1 - within) * rates[:, -1:]).argmax(1)


def is_near(ours: float, paper: float) -> bool:
    return abs(ours - paper) <= _HOLDS_WITHIN * abs(paper)


def percent(value: float) -> str:
    return f"{value:+.1f}%"


def gain_claim(statement: str, paper: float, gains: np.ndarray) -> Claim:
    """A stated percentage. Short of holding, it may still have the right sign on every drop."""
    mean = float(gains.mean())
    if is_near(mean, paper):
        holds = "yes"
    elif (gains * paper > 0).all():
        holds = "sign only, " + ("larger" if abs(mean) > abs(paper) else "smaller")
    else:
        holds = "no"
    return Claim(statement, f"{paper:+g}%", _spread(gains, "{:+.1f}", "%"), holds, gains)


def count_claim(statement: str, paper: int, counts: np.ndarray) -> Claim:
    holds = "yes" if is_near(float(counts.mean()), paper) else "no"
    return Claim(statement, str(paper), _spread(counts, "{:.0f}"), holds, counts)


def lead_claim(statement: str, gains: np.ndarray) -> Claim:
    """That one method is above another, with no figure stated."""
    return Claim(statement, "above 0", _spread(gains, "{:+.1f}", "%"), _always(gains > 0), gains)


def bound_claim(
    statement: str, paper: str, values: np.ndarray, met: np.ndarray, form: str
) -> Claim:
    return Claim(statement, paper, _spread(values, form), _always(met), values)


def _always(met: np.ndarray) -> str:
    return "yes" if met.all() else "on some drops" if met.any() else "no"


def _spread(values: np.ndarray, form: str, unit: str = "") -> str:
    mean, low, high = (form.format(value) for value in (values.mean(), values.min(), values.max()))
    return f"{mean}{unit}" if low == high else f"{mean}{unit} ({low} to {high})"


def _final_gain(results: Results, solve: Solve, reference: Solve) -> np.ndarray:
    return gain(results.rates(solve)[:, -1], results.rates(reference)[:, -1])


def _low_power_claim(settings: PaperSettings, results: Results, start: str) -> Claim:
    ours, *others = (
        results.rates(settings.long(name, LOW_POWER_DBM, start))[:, COMPARED_ITERATIONS]
        for name in GRADIENT_METHODS
    )
    statement = f"Over both at 16 dBm, iteration {COMPARED_ITERATIONS}"
    return lead_claim(statement, gain(ours, np.max(others, 0)))


def power(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    def lead(other: str, start: str = "rzf", level: float = POWER_DBM) -> np.ndarray:
        ours = settings.short("symplectic", settings.stations, level, start)
        return _final_gain(results, ours, settings.short(other, settings.stations, level))

    yield gain_claim("Over WMMSE, from RZF", OVER_WMMSE, lead("wmmse"))
    yield gain_claim("Over WMMSE, from a random start", RANDOM_OVER_WMMSE, lead("wmmse", "random"))
    least = np.min([lead("wmmse", level=level) for level in settings.powers_dbm], 0)
    yield lead_claim("Over WMMSE, from RZF, least over all powers", least)
    yield lead_claim("Over RZF", lead("rzf"))


def convergence(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    def count(level: float) -> np.ndarray:
        return converged_at(results.rates(settings.long("symplectic", level)))

    low, middle, high = count(LOW_POWER_DBM), count(MIDDLE_POWER_DBM), count(POWER_DBM)
    yield count_claim("Iterations to converge at 16 dBm", 18, low)
    yield bound_claim("The same at 20 dBm", "at most 42", middle, middle <= 42, "{:.0f}")
    yield count_claim("The same at 24 dBm", 42, high)


def steps(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    def rates(step: float | None) -> np.ndarray:
        return results.rates(settings.long("symplectic", step=step))

    yield count_claim("Iterations to converge, adaptive step", 37, converged_at(rates(None)))
    yield count_claim("The same, fixed step 0.01", 52, converged_at(rates(0.01)))
    yield count_claim("The same, fixed step 0.004", 67, converged_at(rates(0.004)))
    lead = gain(rates(None)[:, -1], rates(0.04)[:, -1])
    yield gain_claim("Adaptive over fixed step 0.04, final", 3.57, lead)


def gradient_rzf(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    ours, nagd, gd = (results.rates(settings.long(name)) for name in ("symplectic", "nagd", "gd"))
    yield gain_claim("Over NAGD at iteration 20", EARLY_OVER_NAGD, gain(ours[:, 20], nagd[:, 20]))
    yield gain_claim("Over GD at iteration 20", 20.12, gain(ours[:, 20], gd[:, 20]))
    yield gain_claim("Over NAGD, final", FINAL_OVER_NAGD, gain(ours[:, -1], nagd[:, -1]))
    count = converged_at(gd)
    yield bound_claim("Iterations for GD to converge", "over 60", count, count > 60, "{:.0f}")
    yield _low_power_claim(settings, results, "rzf")


def gradient_random(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    ours, nagd, gd = (
        results.rates(settings.long(name, start="random")) for name in ("symplectic", "nagd", "gd")
    )
    from_rzf, at = results.rates(settings.long("symplectic")), COMPARED_ITERATIONS
    yield count_claim("Iterations to converge, random start", 53, converged_at(ours))
    yield count_claim("The same, RZF start", 40, converged_at(from_rzf))
    yield gain_claim("Random against RZF start, final", -15.1, gain(ours[:, -1], from_rzf[:, -1]))
    yield gain_claim("Over NAGD, final", 9.01, gain(ours[:, -1], nagd[:, -1]))
    yield gain_claim(f"Over GD at iteration {at}", 44.41, gain(ours[:, at], gd[:, at]))
    yield _low_power_claim(settings, results, "random")


def clusters(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    def lead(size: int, other: str, other_size: int, level: float = POWER_DBM) -> np.ndarray:
        ours = settings.short("symplectic", size, level)
        return _final_gain(results, ours, settings.short(other, other_size, level))

    size, full, top = settings.cluster_size, settings.stations, settings.powers_dbm[-1]
    for larger, smaller, stated in ((size, 1, OVER_CELLULAR), (full, size, OVER_CLUSTERED)):
        if larger > smaller:
            statement = f"Cluster size {larger} over {smaller}"
            yield gain_claim(statement, stated, lead(larger, "symplectic", smaller))
    yield lead_claim(
        f"Cluster size {size} over WMMSE at {full}, {top:g} dBm", lead(size, "wmmse", full, top)
    )
    for same in sorted({1, size}):
        yield lead_claim(f"Over WMMSE at cluster size {same}", lead(same, "wmmse", same))


def time(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    def per_iteration(solve: Solve) -> np.ndarray:
        return np.diff(results.seconds(solve)).mean(1)

    def cheaper(statement: str, size: int, other: Solve) -> Claim:
        ratio = per_iteration(timed_symplectic(settings, size)) / per_iteration(other)
        return bound_claim(statement, "below 1", ratio, ratio < 1, "{:.2f}")

    size, full = settings.cluster_size, settings.stations
    for same in sorted({size, full}):
        statement = f"Time per iteration as a share of WMMSE's, cluster size {same}"
        yield cheaper(statement, same, timed(settings, "wmmse", same))
    for name in ("nagd", "gd"):
        statement = f"The same of {name.upper()}'s, cluster size {size}"
        yield cheaper(statement, size, timed(settings, name, size, _COSTED_ITERATIONS))
    if size < full:
        statement = f"The same at cluster size {size}, of that at {full}"
        yield cheaper(statement, size, timed_symplectic(settings, full))


def readings(settings: PaperSettings, results: Results) -> Iterator[Claim]:
    """Claims again: with the paper's `lambda_k`, a blurred RZF, and a looser "converged"."""
    size, full = settings.cluster_size, settings.stations
    weak = Reading(wmmse=("in_turn", "user")).apply(settings.short("wmmse", full))

    def lead(size: int, start: str = "rzf") -> np.ndarray:
        return _final_gain(results, settings.short("symplectic", size, start=start), weak)

    yield gain_claim("Study only: over WMMSE with a multiplier per user", OVER_WMMSE, lead(full))
    yield gain_claim("The same, from a random start", RANDOM_OVER_WMMSE, lead(full, "random"))
    yield lead_claim(f"The same, cluster size {size} over it at {full}", lead(size))
    ours, nagd = (
        results.rates(settings.long(name, study_rzf=("joint", "blurred")))
        for name in ("symplectic", "nagd")
    )
    statement = "Study only: over NAGD at iteration 20, both from blurred RZF"
    yield gain_claim(statement, EARLY_OVER_NAGD, gain(ours[:, 20], nagd[:, 20]))
    yield gain_claim("The same, final", FINAL_OVER_NAGD, gain(ours[:, -1], nagd[:, -1]))
    for statement, stated, level in (
        ("Study only: iterations to within 5%, 16 dBm", 18, LOW_POWER_DBM),
        ("The same at 24 dBm", 42, POWER_DBM),
    ):
        rates = results.rates(settings.long("symplectic", level))
        yield count_claim(statement, stated, converged_at(rates, 0.05))
