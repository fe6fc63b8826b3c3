"""The problems that a benchmark solves: the user's drops, and the networks that cases bring."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from ucn_torch.channels import CellFree, Rayleigh, UMa
from ucn_torch.experiments.drops import Drops, generated_drops
from ucn_torch.experiments.machine import clock
from ucn_torch.experiments.problem_config import ProblemConfig, Problems
from ucn_torch.problem import Problem


@dataclass(frozen=True)
class Workload:
    """Drops, of which the middle subcarrier is solved, and how often each solve is timed."""

    drops: Drops
    config: ProblemConfig
    dtype: torch.dtype
    device: torch.device
    repeats: int = 1

    def posed(self, **changes: Any) -> Iterator[Problems]:
        """Pose one drop at a time, with these fields of the config changed."""
        return (problems for problems, _ in self.posed_and_timed(**changes))

    def posed_and_timed(self, **changes: Any) -> Iterator[tuple[Problems, float | None]]:
        """The same, with the seconds that choosing its clusters took, if the config chooses."""
        for index, drop in enumerate(self.drops):
            builder = replace(self.config, **changes).builder(drop)
            design, truth = builder.problems(drop, index, device=self.device, dtype=self.dtype)
            if not builder.config.chooses_clusters:
                yield Problems(design, truth), None
                continue
            if not index:
                builder.chosen_clusters(design)  # so that compiling kernels is not timed
            begin = clock(self.device)
            serving = builder.chosen_clusters(design)
            seconds, chosen = clock(self.device) - begin, design.replace(serving=serving)
            truth = chosen if truth is design else truth.replace(serving=serving)
            yield Problems(chosen, truth), seconds

    def problems(self, **changes: Any) -> Iterator[Problem]:
        """The same, but only what a method is given."""
        return (problems.design for problems in self.posed(**changes))

    def first(self, **changes: Any) -> Problem:
        return next(self.problems(**changes))

    def batch(self, **changes: Any) -> Problem:
        """Return all drops as one batch."""
        problems = list(self.problems(**changes))
        names = ("channels", "serving")
        return problems[0].replace(
            **{name: torch.stack([getattr(p, name) for p in problems]) for name in names}
        )


class Scenario(NamedTuple):
    generator: UMa | CellFree | Rayleigh
    cluster_size: int
    power_dbm: float = 24
    noise_dbm: float = -104

    @property
    def name(self) -> str:
        stations, users, antennas = self.generator.drop(0).shape
        kind = "AP" if isinstance(self.generator, CellFree) else "BS"
        return (
            f"{stations:,} {kind}s x {antennas:,}, {users:,} users, clusters of {self.cluster_size}"
        )

    def on(
        self, workload: Workload, *, seed: int | None = None, drops: int | None = None
    ) -> Workload:
        """Return the workload with this network. It keeps its seed and count unless given."""
        seed = workload.config.seed if seed is None else seed
        count = drops or len(workload.drops)
        settings = {key: getattr(self, key) for key in ("cluster_size", "power_dbm", "noise_dbm")}
        series = generated_drops(self.generator.drop, name="scenario", seed=seed, count=count)
        return replace(workload, drops=series, config=ProblemConfig(**settings))


def cell_free(cluster_size: int = 10, **sizes: Any) -> Scenario:
    return Scenario(CellFree(**sizes), cluster_size, power_dbm=23, noise_dbm=-94)


PAPER = Scenario(UMa(), 3)
CELL_FREE = cell_free()
# The default density of APs and users.
LARGE_CELL_FREE = cell_free(access_points=1000, users=400, side=1000 * math.sqrt(10))
SEVEN_CELLS = Scenario(UMa(sectors=1, users=42, rx_antennas=4, columns=8, radius=750.0), 1)
