"""A sweep of the per-link mass: each BS in turn takes its kick, and is projected onto its limit."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared
from ucn_torch.solvers.core.gauss_seidel import by_station, sweep
from ucn_torch.solvers.core.links import Links, joined
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.objectives import SignalTerms, SumRate
from ucn_torch.solvers.core.products import divide_relieved
from ucn_torch.solvers.core.station_links import StationLinks
from ucn_torch.solvers.kernels import operator
from ucn_torch.solvers.symplectic.constraint import Bounds, constrained


class Forces(NamedTuple):
    """What a BS's gradient depends on, beside the effective channel in its turn.

    Attributes:
        price: of interference at each receiver, `[N, K g]`.
        terms: the `SignalTerms` of each link's own receivers, with the marginal worth negated,
            `[N, L, g, 4]`.
        fixed: a part of the gradient that does not follow the sweep, as a link vector.
    """

    objective: SumRate
    price: Tensor
    terms: Tensor
    fixed: Tensor | None

    def by_station(
        self, links: Links, mean_gain: Callable[[Tensor], Tensor] | None = None
    ) -> Callable[[int, StationLinks, Tensor], Tensor]:
        """Return a BS's gradient from its number, its links and the effective channel.

        With `mean_gain`, only that mean of the own amplitudes is signal, and the rest interferes.
        """
        terms = [SignalTerms(*part.unbind(3)) for part in links.split(self.terms)]
        fixed = None if self.fixed is None else links.split(self.fixed)
        own_prices = links.split(links.of_receivers(self.price)) if mean_gain else ()

        def gradient(station: int, links: StationLinks, effective: Tensor) -> Tensor:
            amplitude = links.own_amplitudes(effective)
            gain = mean_gain(amplitude) if mean_gain else amplitude
            # The signal's price follows each BS's move. If it lagged, a cluster would overshoot.
            pull = gain * self.objective.signal_price(abs_squared(gain), terms[station])
            if mean_gain:
                pull = pull + (amplitude - gain) * own_prices[station]
            result = links.priced_sum(effective, self.price, pull)
            return result if fixed is None else result + fixed[station]

        return gradient


class LinkBlocks(NamedTuple):
    """Each link's block of the mass, as `divide_relieved` takes it, for all BSs."""

    cholesky: Tensor
    own: Tensor
    relief: Tensor


@operator
def constrained_sweep(
    network: Network,
    point: Point,
    forces: Forces,
    blocks: LinkBlocks,
    lengths: Tensor,
    full_power: bool,
    bounds: Bounds,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the new position, its effective channel, and each BS's `<x, G>` in its turn.

    `lengths`, `[N, L]`, are those of the links' kicks.
    """
    links = network.links
    gradient_of, gradients = forces.by_station(links), []
    of_stations = by_station(blocks.cholesky), links.split(blocks.own), links.split(blocks.relief)
    kicks = links.split(lengths[..., None].to(point.position.dtype))

    def turn(station: int, links: StationLinks, position: Tensor, effective: Tensor) -> Tensor:
        gradients.append(gradient_of(station, links, effective))
        mass = (part[station] for part in of_stations)
        uphill, normal = divide_relieved(torch.stack([gradients[-1], position], 1), *mass).unbind(1)
        free = torch.addcmul(position, uphill, kicks[station], value=-1)
        return constrained(links, position, free, normal, full_power, bounds)

    position, effective = sweep(network, point, turn)
    return position, effective, links.inner(point.position, joined(gradients))
