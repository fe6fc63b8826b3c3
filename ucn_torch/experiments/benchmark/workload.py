"""The problems that a benchmark solves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ucn_torch.channels.source import DropReader
from ucn_torch.experiments.run.drops import Drops
from ucn_torch.experiments.run.network import Problems, describe_network
from ucn_torch.problem import Problem


@dataclass(frozen=True)
class Workload:
    """Drops, of which the middle subcarrier is solved, and how often each solve is timed.

    Attributes:
        settings: the arguments of `describe_network`, which are options of `ucn-run`.
    """

    drops: Drops | Sequence[DropReader]
    settings: Mapping[str, Any]
    dtype: torch.dtype
    device: torch.device
    repeats: int = 1

    def posed(self, **changes: Any) -> Iterator[Problems]:
        """Pose one drop at a time, with these settings changed."""
        for index, drop in enumerate(self.drops):
            network = describe_network(drop, **{**self.settings, **changes})
            yield network.problems(drop, index, device=self.device, dtype=self.dtype)

    def problems(self, **changes: Any) -> Iterator[Problem]:
        """The same, but only what a method is given."""
        return (problems.design for problems in self.posed(**changes))

    def first(self, **changes: Any) -> Problem:
        return next(self.problems(**changes))
