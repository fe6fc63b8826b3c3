"""The study of what the paper leaves open: does another reading give its numbers?"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ucn_torch.experiments.paper.figures import Chart, against_iteration
from ucn_torch.experiments.paper.plan import PaperSettings, Results, Solve, gain
from ucn_torch.experiments.paper.study import INVERSES, MULTIPLIERS, ORDERS, SCALINGS

_WMMSE_READINGS = (("in_turn", "user"), ("at_once", "bs"), ("at_once", "user"))
_RZF_READINGS = (("joint", "bs"), ("local", "user"), ("own", "bs"))


class Reading(NamedTuple):
    """A departure from the project's choices. `None` keeps the choice."""

    wmmse: tuple[str, str] | None = None
    rzf: tuple[str, str] | None = None
    site_distance: float | None = None

    @property
    def label(self) -> str:
        parts = []
        if self.wmmse:
            parts.append(f"WMMSE {ORDERS[self.wmmse[0]]}, {MULTIPLIERS[self.wmmse[1]]}")
        if self.rzf:
            parts.append(f"RZF {INVERSES[self.rzf[0]]}, {SCALINGS[self.rzf[1]]}")
        if self.site_distance:
            parts.append(f"Sites {self.site_distance:g} m apart")
        return "; ".join(parts) or "As chosen"

    def apply(self, solve: Solve) -> Solve:
        """Change only what the solve depends on, so that readings share the others."""
        return replace(
            solve,
            study_wmmse=self.wmmse if solve.method == "wmmse" else None,
            study_rzf=None if solve.start == "random" else self.rzf,
            site_distance=self.site_distance,
        )


class Headline(NamedTuple):
    """The final rates `[drop]` behind the paper's comparisons with WMMSE, at 24 dBm.

    All are at full cooperation, but for `cellular` and `clustered`: the symplectic method at
    cluster size 1 and at the configured size.
    """

    rzf: np.ndarray
    wmmse: np.ndarray
    symplectic: np.ndarray
    from_random: np.ndarray
    cellular: np.ndarray
    clustered: np.ndarray

    @staticmethod
    def of(settings: PaperSettings, results: Results, reading: Reading) -> "Headline":
        full = settings.stations
        solves = (
            settings.short("rzf", full),
            settings.short("wmmse", full),
            settings.short("symplectic", full),
            settings.short("symplectic", full, start="random"),
            settings.short("symplectic", 1),
            settings.short("symplectic", settings.cluster_size),
        )
        drops = settings.reading_drops
        return Headline(*(results.rates(reading.apply(s), drops)[:, -1] for s in solves))

    def gains(self) -> list[np.ndarray]:
        return [
            gain(self.symplectic, self.wmmse),
            gain(self.from_random, self.wmmse),
            gain(self.clustered, self.cellular),
            gain(self.symplectic, self.clustered),
            gain(self.clustered, self.wmmse),
        ]


def all_readings(settings: PaperSettings) -> list[Reading]:
    return [
        Reading(),
        *(Reading(wmmse=wmmse) for wmmse in _WMMSE_READINGS),
        *(Reading(rzf=rzf) for rzf in _RZF_READINGS),
        # From the chosen RZF, this WMMSE ends below its start, which the paper would have noticed.
        Reading(wmmse=("in_turn", "user"), rzf=("joint", "bs")),
        *(Reading(site_distance=distance) for distance in settings.site_distances),
    ]


def readings(settings: PaperSettings, results: Results) -> Chart:
    def rates(solve: Solve) -> np.ndarray:
        return results.iterates(solve, settings.reading_drops)

    wmmse = settings.short("wmmse", settings.stations)
    curves = [
        against_iteration(
            "Symplectic", "symplectic", "", rates(settings.short("symplectic", settings.stations))
        ),
        against_iteration("WMMSE (the baseline)", "wmmse", "the baseline", rates(wmmse)),
    ]
    for reading in (Reading(wmmse=variant) for variant in _WMMSE_READINGS):
        label = f"{reading.label} (study only)"
        variant = label.removeprefix("WMMSE ")
        curves.append(against_iteration(label, "wmmse", variant, rates(reading.apply(wmmse))))
    return Chart("iteration", curves)
