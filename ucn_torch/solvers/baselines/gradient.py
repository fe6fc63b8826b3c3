"""The steps of gradient descent, Nesterov's method and Riemannian conjugate gradient.

Where the textbook leaves a choice, it was made on generated drops.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import safe_divide, scale, select
from ucn_torch.solvers.baselines.line_search import armijo_search, choose, dot, first_step
from ucn_torch.solvers.core.network import Network, Point

_AT_LIMIT = 1 - 1e-5
# Momentum amplifies the error of a long step, so after the first few it may only grow slowly.
_FREE_STEPS = 3
_GROWTH = 1.3


class DescentState(NamedTuple):
    point: Point
    gradient: Tensor
    step: Tensor


class GradientDescent:
    """The search begins at the long and the short step of Barzilai and Borwein in turns."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def begin(self, position: Tensor) -> DescentState:
        point = self._network.point(position)
        gradient = _feasible_gradient(self._network, point, full_power=False)
        return DescentState(point, gradient, first_step(self._network, gradient))

    def step(self, state: DescentState, index: int) -> DescentState:
        network, (origin, old_gradient, step) = self._network, state
        found = armijo_search(network, origin, old_gradient, -old_gradient, step, full_power=False)
        gradient = _feasible_gradient(network, found.point, full_power=False)
        move = (found.point.position - origin.position).detach()
        change = (gradient - old_gradient).detach()
        if index % 2:
            step = safe_divide(dot(network, move, move), dot(network, move, change))
        else:
            step = safe_divide(dot(network, move, change), dot(network, change, change))
        return DescentState(found.point, gradient, torch.where(step > 0, step, found.best_step))


class NesterovState(NamedTuple):
    point: Point
    previous: Tensor
    step: Tensor
    since_restart: Tensor


class Nesterov:
    """The momentum is `n / (n + 1)` after n steps. A step that loses is undone, and resets n."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def begin(self, position: Tensor) -> NesterovState:
        point = self._network.point(position)
        zeros = torch.zeros_like(point.value)
        return NesterovState(point, position, zeros, zeros)

    def step(self, state: NesterovState, index: int) -> NesterovState:
        network, position, count = self._network, state.point.position, state.since_restart
        ahead = position + scale(position - state.previous, count / (count + 1))
        origin = network.point(network.within_limits(ahead, full_power=False))
        gradient = _feasible_gradient(network, origin, full_power=False)
        step = state.step if index else first_step(network, gradient)
        found = armijo_search(network, origin, gradient, -gradient, step, full_power=False)
        step = found.best_step
        if index >= _FREE_STEPS:
            step = torch.minimum(step, _GROWTH * found.step)
        rose = found.point.value >= state.point.value
        point = choose(rose, found.point, state.point)
        return NesterovState(point, position, step, (count + 1) * rose)


class ConjugateState(NamedTuple):
    point: Point
    gradient: Tensor
    direction: Tensor
    step: Tensor


class ConjugateGradient:
    """On a sphere per BS: retract by scaling, transport by projection, Hestenes-Stiefel beta."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def begin(self, position: Tensor) -> ConjugateState:
        point = self._network.point(position)
        gradient = _feasible_gradient(self._network, point, full_power=True)
        return ConjugateState(point, gradient, -gradient, first_step(self._network, gradient))

    def step(self, state: ConjugateState, index: int) -> ConjugateState:
        network, links = self._network, self._network.links
        origin, old_gradient, old_direction, step = state
        found = armijo_search(network, origin, old_gradient, old_direction, step, full_power=True)
        position = found.point.position
        gradient = _feasible_gradient(network, found.point, full_power=True)
        carried = old_direction - scale(
            position, links.spread(_radial(network, position, old_direction))
        )
        beta = safe_divide(
            dot(network, gradient, gradient - old_gradient),
            dot(network, gradient, carried) - dot(network, old_gradient, old_direction),
        )
        direction = scale(carried, beta.clamp_min(0)) - gradient
        direction = select(dot(network, direction, gradient) < 0, direction, -gradient)
        return ConjugateState(found.point, gradient, direction, found.best_step)


def _feasible_gradient(network: Network, point: Point, *, full_power: bool) -> Tensor:
    """Return the gradient without the part that only pushes a BS against its limit."""
    links, position = network.links, point.position
    gradient = network.gradient(point)
    radial = _radial(network, position, gradient)
    if not full_power:
        radial = radial.clamp_max(0) * (_radial(network, position, position) > _AT_LIMIT)
    return gradient - scale(position, links.spread(radial))


def _radial(network: Network, position: Tensor, vector: Tensor) -> Tensor:
    """Return the part of `vector` along each limit's normal, `[N, B]`."""
    return network.limits.mean(network.links.inner(position, vector))
