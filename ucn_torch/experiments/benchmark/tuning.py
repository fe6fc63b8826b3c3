"""The best constant step size and damping: the yardstick for learned ones."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from ucn_torch.precoders.unrolled import UnrolledPrecoder
from ucn_torch.problem import Problem

_STARTS = ("auto", "local_rzf", "rzf", "mrt")
# The finest factor on the step size, and the strides that the search takes in powers of it.
_STEP_LATTICE = {"identity": (2 ** (1 / 8), (4, 2, 1)), "curvature": (2 ** (1 / 12), (2, 1))}
_DAMPING_FACTOR = 2 ** (1 / 2)
# A start this far behind the best may still win once tuned: the identity mass gains that much.
_RIVAL_GAP = {"identity": 0.1, "curvature": 0.0}
# A move must gain this share, or the search would follow a flat ridge for ever.
_LEAST_GAIN = 5e-5


class Constants(NamedTuple):
    """Options of `SymplecticPrecoder(adaptive=False)`."""

    step_size: float
    damping: float
    start: str


def untrained_constants(mass: str, problem: Problem) -> Constants:
    """Return the constants that the fixed mode takes for one instance."""
    layer = UnrolledPrecoder(layers=1, mass=mass).to(problem.channels.device)
    step_size, damping = layer.schedule(problem)
    return Constants(step_size.item(), damping.item(), "auto")


def tune_constants(
    rate: Callable[[Constants], float], *, mass: str, step_size: float, damping: float
) -> Constants:
    """Climb from these values with each promising start, and return the best summit."""
    rate = cache(rate)
    by_rate: dict[float, Constants] = {}
    for start in _STARTS:
        first = Constants(step_size, damping, start)
        by_rate.setdefault(rate(first), first)  # `auto` may be one of the others
    least = max(by_rate) * (1 - _RIVAL_GAP[mass])
    return max(
        (_climb(rate, by_rate[value], mass) for value in by_rate if value >= least), key=rate
    )


def _climb(rate: Callable[[Constants], float], first: Constants, mass: str) -> Constants:
    """A compass search on a logarithmic grid."""
    step_factor, strides = _STEP_LATTICE[mass]

    def constants(point: tuple[int, int]) -> Constants:
        return first._replace(
            step_size=first.step_size * step_factor ** point[0],
            damping=first.damping * _DAMPING_FACTOR ** point[1],
        )

    best = (0, 0)
    for stride in strides:
        before = None
        while best != before:
            before = best
            for move in ((stride, 0), (-stride, 0), (0, stride), (0, -stride)):
                while True:
                    trial = (best[0] + move[0], best[1] + move[1])
                    if not rate(constants(trial)) > rate(constants(best)) * (1 + _LEAST_GAIN):
                        break
                    best = trial
    return constants(best)
