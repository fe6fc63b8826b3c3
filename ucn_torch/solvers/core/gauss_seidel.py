"""Gauss-Seidel over BSs: each moves in turn, and sees the moves of those before it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared
from ucn_torch.solvers.core.limits import ANTENNA_ROUNDS, AntennaLimits, Multipliers
from ucn_torch.solvers.core.links import joined
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.products import divide, regularised_cholesky
from ucn_torch.solvers.core.station_links import StationLinks

# From a BS's number, its links, its position and the effective channel now, `[N, t, k]`, to its new
# position. The effective channel is changed in place afterwards.
Turn = Callable[[int, StationLinks, Tensor, Tensor], Tensor]


def sweep(network: Network, point: Point, turn: Turn) -> tuple[Tensor, Tensor]:
    """Give each BS its turn. Return the new position and its effective channel."""
    links, positions = network.links, []
    effective = point.effective.clone(memory_format=torch.contiguous_format)
    for index, (station, old) in enumerate(
        zip(links.by_station(), links.split(point.position), strict=True)
    ):
        positions.append(turn(index, station, old, effective))
        station.add_effective(positions[-1] - old, effective)
    return joined(positions), effective


def by_station(matrices: Tensor) -> tuple[Tensor, ...]:
    """Split `[N, B, M, M]` into each BS's matrices, contiguous by columns."""
    return matrices.mT.transpose(0, 1).contiguous().mT.unbind(0)


class AntennaSearch:
    """The search for the multipliers of antenna limits, which goes on from sweep to sweep."""

    def __init__(self, network: Network, price: Tensor, last: list[Multipliers] | None) -> None:
        limits = network.limits
        assert isinstance(limits, AntennaLimits)
        self._limits, self._typical = limits, network.typical_multiplier(price)
        if last is None:
            last = [Multipliers.at(part) for part in (self._typical * limits.shares()).split(1, 1)]
        self.multipliers = list(last)

    def descend(
        self,
        station: int,
        curvature: Tensor,
        gradient: Tensor,
        position: Tensor,
        step: Callable[[Tensor, Tensor], Tensor] = divide,
    ) -> Tensor:
        """Minimise one BS's quadratic within its limits. `step` divides by a factored matrix."""
        limits, multipliers = self._limits.of_station(station), self.multipliers[station]
        for _ in range(ANTENNA_ROUNDS):
            diagonal = limits.diagonal(multipliers.values)
            factor = regularised_cholesky(curvature.clone(), diagonal[:, 0])
            target = position - step(torch.addcmul(gradient, position, diagonal), factor)
            sent = abs_squared(target).sum(1, keepdim=True)
            multipliers = multipliers.after(limits.loads_of(sent), self._typical)
        self.multipliers[station] = multipliers
        return target * limits.clipping(sent)
