"""One WMMSE iteration for joint transmission with a power limit on each BS."""

from typing import NamedTuple

from torch import Tensor

from ucn_torch._tensors import scale
from ucn_torch.baselines.multiplier import minimise_within_limit
from ucn_torch.core.network import Network, Point, own_amplitudes
from ucn_torch.core.products import antenna_gram


class WMMSEState(NamedTuple):
    point: Point
    multipliers: tuple[Tensor, ...]


class WMMSE:
    """Set the receivers and weights, then minimise the weighted MSE over each BS in turn.

    Up to a constant, that MSE is `sum_tk c_k |A[t, k]|^2 - 2 Re sum_t conj(b_t) A[t, t]`, with the
    interference prices c and `b_t = w_t A[t, t] / r_t` taken at the iteration's first point.
    """

    def __init__(self, network: Network) -> None:
        self._network, links = network, network.links
        self._stations = links.by_station()
        self._slots = links.split(links.users[..., None])

    def begin(self, position: Tensor) -> WMMSEState:
        network, links = self._network, self._network.links
        point = network.point(links.split(position))
        # At a KKT point the multipliers sum to the sum of the interference prices.
        total = network.prices(point).interference.detach().sum(1, keepdim=True)
        share = links.total(links.active) / links.active.sum(1, keepdim=True).clamp_min(1)
        return WMMSEState(point, (total * share).unbind(1))

    def step(self, state: WMMSEState, index: int) -> WMMSEState:
        network, point = self._network, state.point
        price = network.prices(point).interference
        pull = scale(own_amplitudes(point.heard), -network.weights / point.interference)
        heard = point.heard.clone()
        positions, multipliers = [], []
        for station, slots, old, guess in zip(
            self._stations, self._slots, point.position, state.multipliers, strict=True
        ):
            priced = station.of_users(heard) * price[:, None]
            priced.scatter_add_(2, slots, station.of_users(pull)[..., None])
            curvature = antenna_gram(station.beams[:, 0], price)
            new, multiplier = minimise_within_limit(curvature, station.combine(priced), old, guess)
            new = station.within_limits(new, full_power=False)
            station.hear(new - old, onto=heard)
            positions.append(new)
            multipliers.append(multiplier)
        return WMMSEState(network.point(tuple(positions), heard), tuple(multipliers))
