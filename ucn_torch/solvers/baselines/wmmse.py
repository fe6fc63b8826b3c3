"""WMMSE for joint transmission: set the receivers and weights, then minimise the weighted MSE.

Up to a constant, that MSE is `sum_tk c_k |A[t, k]|^2 - 2 Re sum_t conj(b_t) A[t, t]`, with the
interference prices c and `b_t = w_t A[t, t] / r_t` taken at the iteration's first point. With
several streams a user, this is the matrix-weighted MSE in the basis that makes its weight diagonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import inverse_sqrt, scale, select
from ucn_torch.solvers.baselines.multiplier import minimise_within_limit
from ucn_torch.solvers.baselines.starts import cluster_start, wmmse_start
from ucn_torch.solvers.core.cluster_blocks import Quadratic
from ucn_torch.solvers.core.cluster_step import (
    first_multipliers,
    minimise_over_clusters,
)
from ucn_torch.solvers.core.exposure import exposed_gram
from ucn_torch.solvers.core.gauss_seidel import AntennaSearch, sweep
from ucn_torch.solvers.core.limits import AntennaLimits
from ucn_torch.solvers.core.network import Network, Point, Prices
from ucn_torch.solvers.core.station_links import StationLinks

_FIRST_ROUNDS, _ROUNDS = 5, 2

# From single-antenna users, a point, their MSE, the last multipliers and the step's index, to the
# new position, its effective channel if that is known, and the new multipliers.
Minimise = Callable[[Network, Point, Quadratic, Any, int], tuple[Tensor, Tensor | None, Any]]


class WMMSEState(NamedTuple):
    point: Point
    weights: Tensor
    multipliers: Any


class WMMSE:
    def __init__(self, network: Network, minimise: Minimise) -> None:
        self._network, self._minimise = network, minimise

    def begin(self, position: Tensor) -> WMMSEState:
        return WMMSEState(self._network.point(position), self._network.weights, None)

    def step(self, state: WMMSEState, index: int) -> WMMSEState:
        network = self._network
        weights = network.objective.follow(state.weights, network.weights, state.point.rates)
        streams, point, restore = network.view(state.point, index)
        of_streams = streams.receiver_weights(weights.repeat_interleave(streams.streams, 1))
        price = Prices.at(point, of_streams).interference
        mse = Quadratic.at(streams, point, price, price, of_streams / point.interference)
        position, effective, multipliers = self._minimise(
            streams, point, mse, state.multipliers, index
        )
        return WMMSEState(restore(position, effective), weights, multipliers)


class GaussSeidel:
    """Each BS in turn minimises the MSE within its limit, so the sum rate never falls."""

    def start(self, network: Network) -> Tensor:
        return wmmse_start(network)

    def stepper(self, network: Network, start: Tensor) -> WMMSE:
        return WMMSE(network, self._minimise)

    def _minimise(
        self, network: Network, point: Point, mse: Quadratic, last: Any, index: int
    ) -> tuple[Tensor, Tensor, Any]:
        links, penalty = network.links, network.penalty(mse.price)
        curvatures = penalty.added_to(exposed_gram(network, mse.price[:, None])).unbind(1)
        prices, pulls = (links.split(links.of_receivers(z)) for z in (mse.price, -mse.pull))
        fixed = network.fixed_gradient(point, mse.price, mse.cross)
        leaks = None if fixed is None else links.split(fixed)
        limited = isinstance(network.limits, AntennaLimits)
        search = (AntennaSearch if limited else _NewtonSearch)(network, mse.price, last)

        def turn(station: int, links: StationLinks, position: Tensor, effective: Tensor) -> Tensor:
            own = torch.addcmul(pulls[station], links.own_amplitudes(effective), prices[station])
            gradient = links.priced_sum(effective, mse.price, own)
            gradient = gradient if leaks is None else gradient + leaks[station]
            return search.descend(station, curvatures[station], gradient, position)

        moved = sweep(network, point, turn)
        if limited:
            moved = _best_move(network, point, network.point(*moved))
        return *moved, search.multipliers


class _NewtonSearch:
    """`AntennaSearch`'s part where each BS has one limit. Newton's method finds the multiplier."""

    def __init__(self, network: Network, price: Tensor, last: list[Tensor] | None) -> None:
        if last is None:
            # At a KKT point the multipliers sum to the sum of the interference prices.
            links, total = network.links, price.detach().sum(1, keepdim=True)
            share = links.total(links.active) / links.active.sum(1, keepdim=True).clamp_min(1)
            last = list(network.limits.mean(total * share).unbind(1))
        self.multipliers = list(last)
        self._mean = network.limits.mean if network.limits.ties.groups > 1 else None

    def descend(
        self, station: int, curvature: Tensor, gradient: Tensor, position: Tensor
    ) -> Tensor:
        new, self.multipliers[station] = minimise_within_limit(
            curvature, gradient, position, self.multipliers[station], self._mean
        )
        return new


class Jacobi:
    """All users at once minimise the MSE over their clusters, as the curvature mass does."""

    def start(self, network: Network) -> Tensor:
        return cluster_start(network)

    def stepper(self, network: Network, start: Tensor) -> WMMSE:
        return WMMSE(network, self._minimise)

    def _minimise(
        self, network: Network, point: Point, mse: Quadratic, last: Any, index: int
    ) -> tuple[Tensor, Tensor, Any]:
        multipliers = first_multipliers(network, point, mse.price) if last is None else last
        rounds = _ROUNDS if index else _FIRST_ROUNDS
        position, multipliers = minimise_over_clusters(network, point, mse, multipliers, rounds)
        new = network.point(network.within_limits(position, full_power=False))
        return *_best_move(network, point, new), multipliers


def _best_move(network: Network, point: Point, new: Point) -> tuple[Tensor, Tensor]:
    """Return the position and effective channel of `new`, or of `point` if that is better.

    So the point waits while the multipliers are far off, and their search goes on.
    """
    worth = network.objective.marginal(network.weights, point.rates)
    tries = [new]
    if isinstance(network.limits, AntennaLimits):
        # A step raises a user's amplitude only by 1 / SINR of itself, so the power that evener
        # loads set free would stay unused. Scale it back in: on all BSs alike, or on each.
        factors = inverse_sqrt(network.limits.loads(network.links, new.position).amax(2))
        common = torch.where(factors > 0, factors, factors.amax(1, keepdim=True)).amin(1)
        tries = [
            network.point(scale(new.position, common), scale(new.effective, common)),
            network.point(network.links.scale(new.position, factors)),
        ]
    position, effective, rates = point.position, point.effective, point.rates
    for other in tries:
        gains = network.ties.joint((worth * (other.rates - rates)).sum(1)) >= 0
        position = select(gains, other.position, position)
        effective = select(gains, other.effective, effective)
        rates = select(gains, other.rates, rates)
    return position, effective
