"""The generated networks that cases bring with them."""

from dataclasses import replace
from typing import Any, NamedTuple

from ucn_torch.channels import CellFree, Rayleigh, UMa
from ucn_torch.experiments.benchmark.workload import Workload
from ucn_torch.experiments.run.drops import generated_drops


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
        seed = workload.settings.get("seed", 0) if seed is None else seed
        count = drops or len(workload.drops)
        settings = {key: getattr(self, key) for key in ("cluster_size", "power_dbm", "noise_dbm")}
        series = generated_drops(self.generator.drop, name="scenario", seed=seed, count=count)
        return replace(workload, drops=series, settings=settings)


def cell_free(cluster_size: int = 10, **sizes: Any) -> Scenario:
    return Scenario(CellFree(**sizes), cluster_size, power_dbm=23, noise_dbm=-94)


PAPER = Scenario(UMa(), 3)
CELL_FREE = cell_free()
