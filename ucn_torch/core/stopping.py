"""When an instance counts as converged."""

from collections import deque

import torch
from torch import Tensor

from ucn_torch._checks import has_values
from ucn_torch.core.links import joined
from ucn_torch.core.network import Network, Point

_WINDOW = 5
# The most that the linearised rate may still gain, as a share of the rate.
_GAP = 0.001
_SIGNAL_GROWTH = 1.005
# A rate that moves faster than this may not be within 1% of its limit.
_LOOSEST = 0.001


class StoppingRule:
    """Three tests, since a rate that barely moves may be crawling or passing a saddle.

    The rate has moved by less than `tolerance` of itself over five steps; the gradient promises
    little anywhere within the power limits; and no user's signal is still growing.
    """

    def __init__(self, tolerance: float, full_power: bool) -> None:
        self._tolerance, self._full_power = min(tolerance, _LOOSEST), full_power
        self._rates: deque[Tensor] = deque(maxlen=_WINDOW + 1)
        self._signals: deque[Tensor] = deque(maxlen=_WINDOW + 1)

    @torch.no_grad()
    def is_met(self, network: Network, point: Point, best_rate: Tensor) -> Tensor:
        """Take the point after a step, and return bool `[N]`."""
        self._rates.append(point.rate.detach())
        self._signals.append(point.signal.detach())
        if len(self._rates) <= _WINDOW:
            return torch.zeros_like(best_rate, dtype=torch.bool)
        lowest = torch.stack(list(self._rates)).amin(0)
        earlier = torch.stack(list(self._signals)[:-1]).amax(0)
        met = best_rate - lowest <= self._tolerance * best_rate
        met = met & (point.signal <= _SIGNAL_GROWTH * earlier).all(1)
        if has_values(met) and not met.any():
            return met
        return met & (linear_gap(network, point, self._full_power) <= _GAP * point.rate)


def linear_gap(network: Network, point: Point, full_power: bool) -> Tensor:
    """Return the most that the linearised rate can gain within the limits: 0 at a KKT point."""
    gradient = network.gradient(point)
    length = network.links.inner(gradient, gradient).sqrt()
    radial = network.links.inner(joined(point.position), gradient)
    return 2 * (length + (-radial.abs() if full_power else radial)).sum(1)
