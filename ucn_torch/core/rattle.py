"""The dissipative RATTLE step: the paper's Algorithm 1, for any mass and any schedule."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ucn_torch._tensors import add_scaled, energy
from ucn_torch.core.constraint import land
from ucn_torch.core.links import Links, joined
from ucn_torch.core.network import Network, Point, Slope

# Updating what users hear BS by BS gathers rounding errors, so it is recomputed this often.
_REHEAR_EVERY = 12
_FAINT = 1e-12
# A stream that moves by this share of its length in a step keeps half its momentum.
_BRISK = 0.5

# From a group's number and what users hear now, to `M^-1` times its gradient and its normal.
Divide = Callable[[int, Tensor], tuple[Tensor, Tensor]]


class Pace(NamedTuple):
    """The coefficients of one step, each `[N]`.

    Attributes:
        step_size: h.
        decay: the damping over half a step, `exp(-gamma h / 2)`.
        inertia: the share of the last move that is repeated.
        kick: the move per unit of acceleration.
    """

    step_size: Tensor
    decay: Tensor
    inertia: Tensor
    kick: Tensor

    @staticmethod
    def after(last: "Pace | None", step_size: Tensor, damping: Tensor) -> "Pace":
        """Merge the closing half kick of the `last` step with the opening one of this step."""
        decay = torch.exp(-0.5 * damping * step_size)
        if last is None:
            return Pace(step_size, decay, torch.zeros_like(decay), 0.5 * step_size**2)
        kept = last.decay * decay
        kick = 0.5 * step_size * (last.step_size * kept + step_size)
        return Pace(step_size, decay, kept * step_size / last.step_size, kick)


class Motion(NamedTuple):
    """The state between steps.

    Attributes:
        point: the position p and its rate.
        move: the last change of position, `h M^-1 q` at the half step, for each group of BSs.
        heard_move: what that move changed in `point.heard`; only for BSs that move in turn.
        pace: the last step's; None at rest.
        clock: what the schedule remembers.
        memory: what the mass remembers.
    """

    point: Point
    move: tuple[Tensor, ...]
    heard_move: Tensor | None
    pace: Pace | None
    clock: Any
    memory: Any


class Schedule(Protocol):
    def advance(self, motion: Motion, slope: Slope, index: int) -> tuple[Pace, Any]:
        """Return the pace of step `index`, and the next `motion.clock`."""


class Mass(Protocol):
    """The matrix M. With `in_turn`, each group feels the moves of the groups before it."""

    groups: list[Links]
    in_turn: bool

    def inverse(self, slope: Slope, memory: Any, index: int) -> tuple[Divide, Any]:
        """Return the division by M in step `index`, and the next `memory`."""


class Rattle:
    """Algorithm 1 in leapfrog form, which needs the momentum at half steps only.

    Lines 6 and 7 of one iteration (mu, the closing half kick) and lines 2 and 3 of the next
    (lambda, the opening half kick) use the same gradient and the same normal. They are therefore
    one kick with one multiplier, and the positions are those of the algorithm as printed.
    """

    def __init__(self, network: Network, mass: Mass, schedule: Schedule, full_power: bool) -> None:
        self.network, self.mass, self.schedule = network, mass, schedule
        self.full_power = full_power

    def begin(self, position: Tensor) -> Motion:
        parts = self.network.links.split(position) if self.mass.in_turn else (position,)
        point = self.network.point(parts, self.network.links.hear(position))
        rest = tuple(torch.zeros_like(part) for part in parts)
        heard_move = torch.zeros_like(point.heard) if self.mass.in_turn else None
        return Motion(point, rest, heard_move, None, None, None)

    def step(self, state: Motion, index: int) -> Motion:
        point, mass = state.point, self.mass
        slope = Slope(self.network, point)  # line 5: the gradient
        pace, clock = self.schedule.advance(state, slope, index)  # line 8: the step size
        coasted: tuple[Tensor, ...]
        if state.heard_move is None:
            coasted = (add_scaled(point.position[0], state.move[0], pace.inertia),)  # the damping
        else:
            slope = Slope(self.network, self._coast_ahead(state, state.heard_move, pace.inertia))
            coasted = slope.point.position
        heard = slope.point.heard.clone() if mass.in_turn else point.heard
        divide, memory = mass.inverse(slope, state.memory, index)
        positions = []
        for group, links in enumerate(mass.groups):
            uphill, normal = divide(group, heard)
            free = add_scaled(coasted[group], uphill, pace.kick, -1)  # lines 7, 3, 4: kick, drift
            landed = land(links, point.position[group], free, normal, self.full_power)  # lines 6, 2
            positions.append(landed)
            if mass.in_turn:
                heard = links.hear(landed - coasted[group], onto=heard)
        moves = tuple(map(torch.sub, positions, point.position))
        heard_move = heard - point.heard if mass.in_turn else None
        known = heard if mass.in_turn and (index + 1) % _REHEAR_EVERY else None
        point = self.network.point(tuple(positions), known)
        return Motion(point, moves, heard_move, pace, clock, memory)

    def _coast_ahead(self, state: Motion, heard_move: Tensor, inertia: Tensor) -> Point:
        """Return where the momentum alone leads: a BS expects those after it to get there."""
        links, position, move = self.network.links, joined(state.point.position), joined(state.move)
        size = _BRISK**2 * links.per_user(energy(position)) + _FAINT
        # Extra damping for a stream that changes fast: it would overshoot, or coast through zero.
        inertia = inertia[:, None] * size / (size + links.per_user(energy(move)))
        ahead = add_scaled(position, move, links.of_users(inertia))
        return self.network.point(
            links.split(ahead), add_scaled(state.point.heard, heard_move, inertia)
        )
