"""The curves of each figure."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ucn_torch.experiments.paper.plan import (
    COMPARED_ITERATIONS,
    FIXED_STEPS,
    LOW_POWER_DBM,
    MIDDLE_POWER_DBM,
    POWER_DBM,
    PaperSettings,
    Results,
    Solve,
)

GRADIENT_METHODS = {"symplectic": "Symplectic", "nagd": "NAGD", "gd": "GD"}
CHECKPOINTS = ("uma-identity-10", "uma-curvature-5", "uma-curvature-10")


class ChartCurve(NamedTuple):
    """The sum rates `[drop, point]` at the places `x`, in one panel of a figure.

    Attributes:
        label: its name in the CSV file.
        method: whose colour, marker and name it has in the plot.
        variant: what sets it apart from that method's other curves.
    """

    label: str
    method: str
    variant: str
    x: np.ndarray
    rates: np.ndarray
    panel: str = ""


class Chart(NamedTuple):
    """A figure's curves against `x_name`: `power_dbm`, `iteration` or `seconds`."""

    x_name: str
    curves: list[ChartCurve]


def against_iteration(
    label: str, method: str, variant: str, rates: np.ndarray, panel: str = ""
) -> ChartCurve:
    return ChartCurve(label, method, variant, np.arange(rates.shape[1]), rates, panel)


def _of_the_paper(label: str, rates: np.ndarray) -> ChartCurve:
    return against_iteration(label, "symplectic", label, rates)


def _against_power(
    label: str, variant: str, solves: Sequence[Solve], results: Results
) -> ChartCurve:
    rates = np.stack([results.rates(solve)[:, -1] for solve in solves], 1)
    powers = np.array([solve.power_dbm for solve in solves])
    return ChartCurve(label, solves[0].method, variant, powers, rates)


def power(settings: PaperSettings, results: Results) -> Chart:
    def curve(label: str, method: str, start: str = "rzf") -> ChartCurve:
        solves = [settings.short(method, settings.stations, p, start) for p in settings.powers_dbm]
        return _against_power(label, label.partition(", ")[2], solves, results)

    curves = [
        curve("Symplectic, RZF start", "symplectic"),
        curve("WMMSE", "wmmse"),
        curve("Symplectic, random start", "symplectic", "random"),
        curve("RZF", "rzf"),
    ]
    return Chart("power_dbm", curves)


def convergence(settings: PaperSettings, results: Results) -> Chart:
    curves = [
        _of_the_paper(f"{level:g} dBm", results.iterates(settings.long("symplectic", level)))
        for level in (POWER_DBM, MIDDLE_POWER_DBM, LOW_POWER_DBM)
    ]
    return Chart("iteration", curves)


def steps(settings: PaperSettings, results: Results) -> Chart:
    curves = [
        _of_the_paper(
            "Adaptive step" if step is None else f"Fixed step {step:g}",
            results.iterates(settings.long("symplectic", step=step)),
        )
        for step in (None, *FIXED_STEPS)
    ]
    return Chart("iteration", curves)


def gradient(start: str) -> Callable[[PaperSettings, Results], Chart]:
    def chart(settings: PaperSettings, results: Results) -> Chart:
        curves = [
            against_iteration(
                label,
                method,
                "",
                results.iterates(settings.long(method, level, start))[:, : COMPARED_ITERATIONS + 1],
                f"{level:g} dBm",
            )
            for level in (LOW_POWER_DBM, POWER_DBM)
            for method, label in GRADIENT_METHODS.items()
        ]
        return Chart("iteration", curves)

    return chart


def clusters(settings: PaperSettings, results: Results) -> Chart:
    curves = [
        _against_power(
            f"{label}, cluster size {size}",
            f"size {size}",
            [settings.short(method, size, level) for level in settings.powers_dbm],
            results,
        )
        for size in sorted({1, settings.cluster_size, settings.stations}, reverse=True)
        for method, label in (("symplectic", "Symplectic"), ("wmmse", "WMMSE"))
    ]
    return Chart("power_dbm", curves)


def timed(settings: PaperSettings, method: str, size: int, iterations: int | None = None) -> Solve:
    return Solve(method, POWER_DBM, size, iterations or settings.iterations, timed=True)


def timed_symplectic(settings: PaperSettings, size: int) -> Solve:
    """The paper's algorithm, run for about as long as WMMSE takes or longer."""
    iterations = 2 * settings.iterations if size == settings.stations else settings.long_iterations
    return timed(settings, "symplectic", size, iterations)


def time(settings: PaperSettings, results: Results) -> Chart:
    curves = []
    for size in sorted({settings.cluster_size, settings.stations}):
        solves = {
            "Symplectic, the paper's": timed_symplectic(settings, size),
            "WMMSE": timed(settings, "wmmse", size),
            "Symplectic, curvature mass": Solve(
                "symplectic_curvature", POWER_DBM, size, timed=True
            ),
        }
        for name in CHECKPOINTS:
            solves[f"Unrolled, {name}"] = Solve(
                "unrolled", POWER_DBM, size, checkpoint=name, timed=True
            )
        curves += [
            ChartCurve(
                label,
                s.checkpoint or s.method,
                "",
                results.seconds(s).mean(0),
                results.rates(s),
                f"Cluster size {size}",
            )
            for label, s in solves.items()
        ]
    return Chart("seconds", curves)
