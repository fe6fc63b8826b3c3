"""What figures and tables read, and the plan of the solves that they need."""

from collections import defaultdict
from typing import Protocol

import numpy as np

from ucn_torch.experiments.paper.cache import SolveRecord
from ucn_torch.experiments.paper.settings import Solve


class Results(Protocol):
    def rates(self, solve: Solve, drops: int | None = None) -> np.ndarray:
        """Return the achieved rates `[drop, iteration]` on the first `drops` drops, or on all."""

    def iterates(self, solve: Solve, drops: int | None = None) -> np.ndarray:
        """Return the same of the iterates themselves, which shows where a method loses rate."""

    def seconds(self, solve: Solve) -> np.ndarray:
        """Return the wall times `[drop, iteration]` of a timed solve."""


class Plan:
    """Stands in for the results, and notes what is asked of it.

    Building the figures and tables once on a plan lists their solves, with no second list to keep.

    Attributes:
        needs: on how many drops each solve is needed.
    """

    def __init__(self, drops: int) -> None:
        self._drops = drops
        self.needs: dict[Solve, int] = {}

    def rates(self, solve: Solve, drops: int | None = None) -> np.ndarray:
        drops = drops or self._drops
        self.needs[solve] = max(drops, self.needs.get(solve, 0))
        return np.tile(np.arange(1.0, (solve.iterations or 0) + 2), (drops, 1))

    def iterates(self, solve: Solve, drops: int | None = None) -> np.ndarray:
        return self.rates(solve, drops)

    def seconds(self, solve: Solve) -> np.ndarray:
        return self.rates(solve)


class SolvedPlan:
    """The records of a plan, drop by drop."""

    def __init__(self) -> None:
        self.records: dict[Solve, list[SolveRecord]] = defaultdict(list)
        self.reused = 0

    def rates(self, solve: Solve, drops: int | None = None) -> np.ndarray:
        return np.array([record.rates for record in self.records[solve][:drops]])

    def iterates(self, solve: Solve, drops: int | None = None) -> np.ndarray:
        return np.array([record.iterates for record in self.records[solve][:drops]])

    def seconds(self, solve: Solve) -> np.ndarray:
        return np.array([record.seconds for record in self.records[solve]])


def gain(rates: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return by how many percent `rates` lie above `reference`, drop by drop."""
    return 100 * (rates / reference - 1)
