"""One WMMSE iteration for joint transmission with a power limit on each BS."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch.baselines.multiplier import minimise_within_limit
from ucn_torch.core.network import Network, Point
from ucn_torch.core.products import antenna_gram

EVERY = 1000

class WMMSEState(NamedTuple):
    point: Point
    multipliers: tuple[Tensor, ...]


class WMMSE:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._stations = network.links.by_station()

    def begin(self, position: Tensor) -> WMMSEState:
        network, links = self._network, self._network.links
        point = network.point(links.split(position))
        worth = network.prices(point).interference.detach()
        guess = worth.sum(1, keepdim=True) * links.total(links.active) / links.active.sum(1, keepdim=True).clamp_min(1)
        return WMMSEState(point, guess.unbind(1))

    def step(self, state: WMMSEState, index: int) -> WMMSEState:
        network = self._network
        heard = state.point.heard.clone()
        positions, multipliers = list(state.point.position), list(state.multipliers)
        for b, station in enumerate(self._stations):
            if b % EVERY == 0:
                point = state.point if b == 0 else network.point((), heard)
                price = network.prices(point).interference
                own = point.heard.diagonal(dim1=1, dim2=3)
                pull = (own * (network.weights / point.interference)[:, None]).mT
            coefficients = station.of_users(heard) * price[:, None, None]
            slots = station.users[:, :, None, None].expand(-1, -1, 2, 1)
            coefficients.scatter_add_(3, slots, -station.of_users(pull)[..., None])
            gradient = station.combine(coefficients)
            curvature = antenna_gram(station.beams[:, 0], price)
            position, multipliers[b] = minimise_within_limit(curvature, gradient, positions[b], multipliers[b])
            position = station.within_limits(position, False)
            station.hear(position - positions[b], onto=heard)
            positions[b] = position
        return WMMSEState(network.point(tuple(positions), heard), tuple(multipliers))
