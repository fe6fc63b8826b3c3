"""Schedules of step size and damping: given values, the paper's controller, and restarts."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ucn_torch._support.tensors import add_scaled, energy, safe_sqrt
from ucn_torch.solvers.core.network import Point

# A rate that falls by less than this share has only met rounding.
_NOISE = 1e-5
# Factors on the controller's r after an unstable step, and after any other.
_TIGHTEN, _LOOSEN = 0.85, 1.05
# A step can only be unstable if h^2 times the curvature along it exceeds this.
_STIFF = 0.5
# From this step, the curvature mass's damping fades as 1 / step: only long valleys are left.
_SETTLED = 6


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
        point: the position p and its objective.
        move: the last change of position: `h M^-1 q`, with q the momentum at the half step.
        pace: the last step's; None at rest.
        clock: what the schedule remembers.
    """

    point: Point
    move: Tensor
    pace: Pace | None
    clock: Any

    @staticmethod
    def at_rest(point: Point) -> "Motion":
        return Motion(point, torch.zeros_like(point.position), None, None)


class Schedule(Protocol):
    def advance(self, motion: Motion, gradient: Any, index: int) -> tuple[Pace, Any]:
        """Return the pace of step `index`, and the next clock. `Controller` needs `gradient`."""


class Given:
    """A step size and a damping for each step, `[N, steps]`; one column holds for all steps."""

    def __init__(self, step_size: Tensor, damping: Tensor) -> None:
        self._step_sizes, self._dampings = step_size.unbind(1), damping.unbind(1)

    def advance(self, motion: Motion, gradient: Any, index: int) -> tuple[Pace, None]:
        column = min(index, len(self._step_sizes) - 1)
        return Pace.after(motion.pace, self._step_sizes[column], self._dampings[column]), None


class _ControllerClock(NamedTuple):
    gradient: Tensor
    rate: Tensor
    target: Tensor


class Controller:
    """The paper's proportional controller: `h <- (r / delta) ** (theta / 2) * h`.

    Args:
        step_size: `h_0`, `[N]`.
        damping: gamma, `[N]`.
        target: r, `[N]`.
        gain: theta.
        guarded: lower r while steps are unstable.
    """

    def __init__(
        self, step_size: Tensor, damping: Tensor, target: Tensor, gain: float, guarded: bool
    ) -> None:
        self._step_size, self._damping, self._target = step_size, damping, target
        self._gain, self._guarded = gain, guarded

    def advance(
        self, motion: Motion, gradient: Tensor, index: int
    ) -> tuple[Pace, _ControllerClock]:
        rate, last = motion.point.value, motion.pace
        if last is None:
            clock = _ControllerClock(gradient, rate, self._target)
            return Pace.after(None, self._step_size, self._damping), clock
        clock, move = motion.clock, motion.move
        mismatch = add_scaled(move, clock.gradient + gradient, 0.5 * last.step_size)
        error = safe_sqrt(energy(mismatch, 2))
        target = clock.target
        if self._guarded:
            # Coasting uphill lowers the rate too, but there the gradient changes slowly.
            jolt = last.step_size**4 * energy(gradient - clock.gradient, 2)
            fell = (rate < (1 - _NOISE) * clock.rate) & (jolt > _STIFF**2 * energy(move, 2))
            looser = torch.minimum(_LOOSEN * target, self._target)
            target = torch.where(fell, _TIGHTEN * torch.minimum(target, error), looser)
            target = torch.maximum(target, 1e-6 * self._target)
        # The bounds only matter where nothing moves, and delta is 0.
        ratio = target / torch.maximum(error, 1e-4 * target)
        step_size = torch.minimum(last.step_size * ratio ** (self._gain / 2), 1e4 * self._step_size)
        pace = Pace.after(last, step_size, self._damping)
        return pace, _ControllerClock(gradient, rate, target)


class _RestartClock(NamedTuple):
    rate: Tensor
    boldness: Tensor


class Restarting:
    """For the curvature mass: fading damping, and a slower restart when the rate falls."""

    def __init__(self, step_size: Tensor, damping: Tensor) -> None:
        self._steady = Pace.after(Pace.after(None, step_size, damping), step_size, damping)

    def advance(self, motion: Motion, gradient: Any, index: int) -> tuple[Pace, _RestartClock]:
        rate, steady = motion.point.value, self._steady
        inertia, boldness = torch.zeros_like(rate), torch.ones_like(rate)
        if motion.clock is not None:
            fell = rate < (1 - _NOISE) * motion.clock.rate
            inertia = torch.where(fell, 0, steady.inertia ** min(1, _SETTLED / index))
            boldness = motion.clock.boldness
            boldness = torch.where(fell, 0.6 * boldness, 1.1 * boldness).clamp(1e-3, 1)
        pace = steady._replace(inertia=inertia, kick=steady.kick * boldness)
        return pace, _RestartClock(rate, boldness)
