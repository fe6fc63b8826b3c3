"""The step for a curvature mass: the same coast and kick, with the kick taken at the coast's end.

A kick with that mass is nearly a Newton step, so it must know where the momentum leads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ucn_torch._support.tensors import add_scaled
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.symplectic.schedules import Motion, Schedule

# Updating the effective channel BS by BS gathers rounding errors, so it is recomputed this often.
_RECOMPUTE_EVERY = 12
_FAINT = 1e-12
# A stream that moves by this share of its length in a step keeps half its momentum.
_BRISK = 0.5


class Kicked(NamedTuple):
    """The position after a kick, its effective channel if that is known, and the mass's memory."""

    position: Tensor
    effective: Tensor | None
    memory: Any


# From single-antenna users, a point, the kick's length `[N]`, the last memory and the step's index.
Kick = Callable[[Network, Point, Tensor, Any, int], Kicked]


class Coasting(NamedTuple):
    """The motion, what its last move changed in `point.effective`, and the mass's memory."""

    motion: Motion
    effective_move: Tensor | None
    memory: Any

    @property
    def point(self) -> Point:
        return self.motion.point


class LookAhead:
    def __init__(self, network: Network, schedule: Schedule, kick: Kick) -> None:
        self._network, self._schedule, self._kick = network, schedule, kick

    def begin(self, position: Tensor) -> Coasting:
        return Coasting(Motion.at_rest(self._network.point(position)), None, None)

    def step(self, state: Coasting, index: int) -> Coasting:
        origin = state.point
        pace, clock = self._schedule.advance(state.motion, None, index)
        view = self._network.view(self._coast(state, pace.inertia), index)
        position, effective, memory = self._kick(
            view.network, view.point, pace.kick, state.memory, index
        )
        point = view.restore(position, effective if (index + 1) % _RECOMPUTE_EVERY else None)
        motion = Motion(point, point.position - origin.position, pace, clock)
        return Coasting(motion, point.effective - origin.effective, memory)

    def _coast(self, state: Coasting, inertia: Tensor) -> Point:
        """Return where the momentum alone leads."""
        links, point, move = self._network.links, state.point, state.motion.move
        if state.effective_move is None:
            return point
        steady = self._network.ties.steady
        size = _BRISK**2 * steady(links.user_power(point.position)) + _FAINT
        # Extra damping for a stream that changes fast: it would overshoot, or coast through zero.
        inertia = inertia[:, None] * size / (size + steady(links.user_power(move)))
        ahead = add_scaled(point.position, move, links.of_users(inertia))
        return self._network.point(
            ahead, add_scaled(point.effective, state.effective_move, inertia)
        )
