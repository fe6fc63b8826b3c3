"""The settings of a reproduction, the solves that its figures need, and their results."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

# The paper's numbers belong to these.
POWER_DBM = 24.0
LOW_POWER_DBM = 16.0
MIDDLE_POWER_DBM = 20.0
FIXED_STEPS = (0.004, 0.01, 0.04)
COMPARED_ITERATIONS = 100


@dataclass(frozen=True)
class Solve:
    """One method on one problem, for every drop.

    Attributes:
        method: a name of `build_method`.
        iterations: `None` leaves the method its own count.
        start: `rzf`, `local_rzf` or `random`; `None` leaves the method its own start.
        step: a fixed step in the paper's units, with powers in watts.
        study_rzf: the inverse and scaling of a study-only RZF, as the result or the start.
        study_wmmse: the order and multiplier of a study-only WMMSE.
        site_distance: in metres, in place of the configured one.
        timed: whether to measure the wall time of each iteration.
    """

    method: str
    power_dbm: float
    cluster_size: int
    iterations: int | None = None
    start: str | None = None
    step: float | None = None
    checkpoint: str | None = None
    study_rzf: tuple[str, str] | None = None
    study_wmmse: tuple[str, str] | None = None
    site_distance: float | None = None
    timed: bool = False


@dataclass(frozen=True)
class PaperSettings:
    """What `conf/reproduce.yaml` chooses, with the drops' `shape`, `(B, K, M)`."""

    shape: tuple[int, int, int]
    drops: int
    reading_drops: int
    seed: int
    noise_dbm: float
    powers_dbm: tuple[float, ...]
    cluster_size: int
    iterations: int
    long_iterations: int
    site_distances: tuple[float, ...]

    @property
    def stations(self) -> int:
        return self.shape[0]

    def short(
        self, method: str, size: int, power_dbm: float = POWER_DBM, start: str = "rzf"
    ) -> Solve:
        """Return a solve of the comparisons with WMMSE."""
        if method == "rzf":
            return Solve(method, power_dbm, size)
        return Solve(method, power_dbm, size, self.iterations, _start_for(size, start))

    def long(
        self, method: str, power_dbm: float = POWER_DBM, start: str = "rzf", **options: Any
    ) -> Solve:
        """Return a solve of the figures against the iteration."""
        # Only these runs have a claim about their end.
        is_claimed = method != "gd" and power_dbm == POWER_DBM
        is_claimed |= method == "symplectic" and start == "rzf"
        iterations = self.long_iterations if is_claimed else COMPARED_ITERATIONS
        size = self.cluster_size
        return Solve(method, power_dbm, size, iterations, _start_for(size, start), **options)


def _start_for(size: int, start: str) -> str:
    """Cut to one BS per user, joint RZF loses its nulls; a cellular network would use local RZF."""
    return "local_rzf" if size == 1 and start == "rzf" else start


class SolveRecord(NamedTuple):
    """One solve on one drop.

    Attributes:
        rates: the sum rate that the method returns after 0, 1, ... iterations; if timed, from 1.
        iterates: the rate of each iterate, which may lie below the best so far; empty if timed.
        seconds: the wall time to each of them, if the solve is timed; else empty.
        cpu_seconds: the processor time that the solve took.
    """

    rates: list[float]
    iterates: list[float]
    seconds: list[float]
    cpu_seconds: float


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
