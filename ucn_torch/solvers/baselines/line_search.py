"""Armijo's backtracking search along a path that is projected onto the power limits."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import inner, scale, select
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.profile import TINY

_SUFFICIENT_SHARE = 1e-4
_MOST_TRIES = 10
_FIRST_MOVE = 0.1
_LONGEST_MOVE = 100.0
_MOST_GROWTH = 4.0


class Found(NamedTuple):
    """The result of a search.

    Attributes:
        point: the accepted point, or the origin where no step was accepted.
        step: the last step size tried, `[N]`.
        best_step: where a parabola through that try peaks, `[N]`.
    """

    point: Point
    step: Tensor
    best_step: Tensor


def dot(network: Network, a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product of two link vectors, `[N]`, over all entries that are coupled."""
    return network.ties.joint(inner(a, b, 2))


def first_step(network: Network, gradient: Tensor) -> Tensor:
    """A step size to try where nothing is known yet."""
    return _FIRST_MOVE / _length(network, gradient)


def armijo_search(
    network: Network,
    origin: Point,
    gradient: Tensor,
    direction: Tensor,
    step: Tensor,
    *,
    full_power: bool,
) -> Found:
    """Shorten each instance's `step` until the rate gains a share of what the gradient promises."""
    position = origin.position
    step = torch.minimum(step, _LONGEST_MOVE / _length(network, direction))
    rounding = torch.finfo(step.dtype).eps * origin.value.detach()
    for _ in range(_MOST_TRIES):
        moved = network.within_limits(position + scale(direction, step), full_power)
        trial = network.point(moved)
        promise = 2 * dot(network, gradient, position - moved).detach()
        gain = (trial.value - origin.value).detach()
        accepted = gain >= _SUFFICIENT_SHARE * promise.clamp_min(0)
        # A step too short to show in the rate is not worth shortening: the next one is longer.
        lost = (promise.abs() <= rounding) & (gain.abs() <= 8 * rounding)
        peak = (0.5 * promise / (promise - gain).clamp_min(TINY)).clamp(0.1, _MOST_GROWTH)
        best_step = step * torch.where(lost | (accepted & (gain >= promise)), _MOST_GROWTH, peak)
        done = accepted | lost
        if has_values(done) and done.all():
            break
        step = torch.where(done, step, torch.minimum(best_step, step / 2))
    return Found(choose(accepted, trial, origin), step, best_step)


def choose(condition: Tensor, chosen: Point, other: Point) -> Point:
    """Pick one of two points for each instance."""
    if has_values(condition) and condition.all():
        return chosen
    return Point(*(select(condition, a, b) for a, b in zip(chosen, other, strict=True)))


def _length(network: Network, vector: Tensor) -> Tensor:
    return dot(network, vector, vector).detach().sqrt().clamp_min(TINY)
