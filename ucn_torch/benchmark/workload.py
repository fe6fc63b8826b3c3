"""The problems that a benchmark solves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ucn_torch.channels.source import DropReader, centre_channels
from ucn_torch.clusters import rsrp
from ucn_torch.problem import Problem, require_problem_memory
from ucn_torch.runs.drops import Drops
from ucn_torch.runs.network import describe_network


@dataclass(frozen=True)
class Workload:
    """Drops, of which the middle subcarrier is solved, and how often each solve is timed."""

    drops: Drops | Sequence[DropReader]
    noise_dbm: Any
    dtype: torch.dtype
    device: torch.device
    repeats: int = 1

    def problems(self, power_dbm: Any, cluster_size: Any) -> Iterator[Problem]:
        """Make one problem at a time. The arguments are those of `ucn-run`."""
        for drop in self.drops:
            network = describe_network(
                drop,
                power_dbm=power_dbm,
                noise_dbm=self.noise_dbm,
                cluster_size=cluster_size,
                cluster_gap_db=None,
            )
            # Refuse a problem that is too large before making its channels.
            require_problem_memory(drop.shape, self.dtype)
            channels = centre_channels(drop)
            serving = network.clusters(rsrp(channels)) if drop.serving is None else drop.serving
            yield Problem(
                channels.to(self.device, self.dtype).contiguous(),
                power=network.power,
                noise=network.noise,
                serving=serving,
                weights=drop.weights,
            )

    def first(self, power_dbm: Any, cluster_size: Any) -> Problem:
        return next(self.problems(power_dbm, cluster_size))
