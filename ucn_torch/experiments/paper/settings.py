"""The settings of a reproduction, and the one solve that its results are made of."""

from dataclasses import dataclass
from typing import Any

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
