"""The steps of gradient descent, Nesterov's method and Riemannian conjugate gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._tensors import energy, inner, safe_divide, scale, select
from ucn_torch.baselines.line_search import armijo_search, choose, first_step
from ucn_torch.core.network import Network, Point, joined

O = dict(gd="bb2", grow=1.2, lag=3, mu=1.0, beta="hybrid", rcg="best", tangent=True)


class DescentState(NamedTuple):
    point: Point
    gradient: Tensor
    step: Tensor


class GradientDescent:
    def __init__(self, network: Network) -> None:
        self._network = network

    def begin(self, position: Tensor) -> DescentState:
        point = self._network.point((position,))
        gradient = feasible_gradient(self._network, point, False)
        return DescentState(point, gradient, first_step(gradient))

    def step(self, state: DescentState, index: int) -> DescentState:
        network = self._network
        found = armijo_search(network, state.point, state.gradient, -state.gradient, state.step, False)
        gradient = feasible_gradient(network, found.point, False)
        move = (joined(found.point.position) - joined(state.point.position)).detach()
        change = (gradient - state.gradient).detach()
        sy = inner(move, change, 2)
        if O["gd"] == "bb1" or (O["gd"] == "alt" and index % 2):
            step = safe_divide(energy(move, 2), sy)
        elif O["gd"] in ("bb2", "alt"):
            step = safe_divide(sy, energy(change, 2))
        elif O["gd"] == "best":
            step = found.best_step
        else:
            step = found.step * 2
        return DescentState(found.point, gradient, torch.where(step > 0, step, found.best_step))


class NesterovState(NamedTuple):
    point: Point
    previous: Tensor
    step: Tensor
    run: Tensor


class Nesterov:
    def __init__(self, network: Network) -> None:
        self._network = network

    def begin(self, position: Tensor) -> NesterovState:
        point = self._network.point((position,))
        zeros = torch.zeros_like(point.rate)
        return NesterovState(point, position, zeros, zeros)

    def step(self, state: NesterovState, index: int) -> NesterovState:
        network, position = self._network, joined(state.point.position)
        momentum = (state.run / (state.run + O["lag"])).clamp_max(O["mu"])
        ahead = position + scale(position - state.previous, momentum)
        origin = network.point((network.links.within_limits(ahead, False),))
        gradient = feasible_gradient(network, origin, False)
        step = state.step if index else first_step(gradient)
        found = armijo_search(network, origin, gradient, -gradient, step, False)
        rose = found.point.rate >= state.point.rate
        step = torch.minimum(found.best_step * O.get("over", 1), found.step * (O["grow"] if index > 2 else 4))
        return NesterovState(choose(rose, found.point, state.point), position, step, (state.run + 1) * rose)


class ConjugateState(NamedTuple):
    point: Point
    gradient: Tensor
    direction: Tensor
    step: Tensor


class ConjugateGradient:
    def __init__(self, network: Network) -> None:
        self._network = network

    def begin(self, position: Tensor) -> ConjugateState:
        point = self._network.point((position,))
        gradient = feasible_gradient(self._network, point, True)
        return ConjugateState(point, gradient, -gradient, first_step(gradient))

    def step(self, state: ConjugateState, index: int) -> ConjugateState:
        network, links = self._network, self._network.links
        found = armijo_search(network, state.point, state.gradient, state.direction, state.step, True)
        if O["rcg"] == "two":
            again = armijo_search(network, state.point, state.gradient, state.direction, found.best_step, True)
            found = again._replace(point=choose(again.point.rate > found.point.rate, again.point, found.point))
        position = joined(found.point.position)
        gradient = feasible_gradient(network, found.point, True)
        carried = state.direction - scale(position, links.spread(links.inner(position, state.direction)))
        new, old = energy(gradient, 2), energy(state.gradient, 2)
        turn = new - inner(gradient, state.gradient, 2)
        if O["beta"] == "hybrid":
            beta = safe_divide(torch.minimum(turn, new), old)
        elif O["beta"] == "pr":
            beta = safe_divide(turn, old)
        elif O["beta"] == "fr":
            beta = safe_divide(new, old)
        else:
            den = inner(gradient, carried, 2) - inner(state.gradient, state.direction, 2)
            beta = safe_divide({"hs": turn, "dy": new, "hsdy": torch.minimum(turn, new)}[O["beta"]], den)
        direction = scale(carried, beta.clamp_min(0)) - gradient
        direction = select(inner(direction, gradient, 2) < 0, direction, -gradient)
        step = found.best_step
        if O["rcg"] == "geo":
            step = (step * found.step).sqrt()
        return ConjugateState(found.point, gradient, direction, step)


def feasible_gradient(network: Network, point: Point, full_power: bool) -> Tensor:
    """Return the gradient without the part that only pushes a BS against its limit."""
    links, position = network.links, joined(point.position)
    gradient = network.gradient(point)
    radial = links.inner(position, gradient)
    if not full_power:
        radial = radial.clamp_max(0) * (links.inner(position, position) > 1 - 1e-5) * O["tangent"]
    return gradient - scale(position, links.spread(radial))
