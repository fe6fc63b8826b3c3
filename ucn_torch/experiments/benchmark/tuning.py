"""The one tuner: the best constant step size and damping, as a reference for learned ones."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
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


class TunedConstants(NamedTuple):
    """Options of `SymplecticPrecoder(adaptive=False)`."""

    step_size: float
    damping: float
    start: str


def untrained_constants(mass: str, problem: Problem) -> TunedConstants:
    """Return the constants that the fixed mode takes for one instance."""
    layer = UnrolledPrecoder(layers=1, mass=mass).to(problem.channels.device)
    step_size, damping = layer.schedule(problem)
    return TunedConstants(step_size.item(), damping.item(), "auto")


def tune_constants(
    rate: Callable[[TunedConstants], float], *, mass: str, step_size: float, damping: float
) -> TunedConstants:
    """Compass search over step size and damping from each promising start; return the best."""
    rate = cache(rate)
    by_rate: dict[float, TunedConstants] = {}
    for start in _STARTS:
        first = TunedConstants(step_size, damping, start)
        by_rate.setdefault(rate(first), first)  # `auto` may be one of the others
    least = max(by_rate) * (1 - _RIVAL_GAP[mass])
    found = (_tune_from(rate, by_rate[value], mass) for value in by_rate if value >= least)
    return max(found, key=rate)


def compass_search(
    rate: Callable[..., float], dimensions: int, strides: Sequence[int] = (1,)
) -> tuple[int, ...]:
    """Return a local maximum of `rate(*point)` over integer points, searching from the origin."""
    best = (0,) * dimensions
    for stride in strides:
        before = None
        while best != before:
            before = best
            for axis, move in product(range(dimensions), (stride, -stride)):
                while True:
                    trial = (*best[:axis], best[axis] + move, *best[axis + 1 :])
                    if not rate(*trial) > rate(*best) * (1 + _LEAST_GAIN):
                        break
                    best = trial
    return best


def _tune_from(
    rate: Callable[[TunedConstants], float], first: TunedConstants, mass: str
) -> TunedConstants:
    step_factor, strides = _STEP_LATTICE[mass]

    def constants(step_power: int, damping_power: int) -> TunedConstants:
        return first._replace(
            step_size=first.step_size * step_factor**step_power,
            damping=first.damping * _DAMPING_FACTOR**damping_power,
        )

    return constants(*compass_search(lambda *point: rate(constants(*point)), 2, strides))
