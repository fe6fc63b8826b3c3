"""The per-link mass where a BS's turn is one move for all the samples of an instance.

Under mean limits they share the BS's multiplier, and under the hardening bound each mean gain.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import energy, scale
from ucn_torch.solvers.core.gauss_seidel import by_station, sweep
from ucn_torch.solvers.core.limits import Limits
from ucn_torch.solvers.core.links import joined
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.products import divide, divide_relieved, unwhiten, whiten
from ucn_torch.solvers.core.station_links import StationLinks
from ucn_torch.solvers.kernels import plain_operators
from ucn_torch.solvers.symplectic.constraint import project_onto_limit
from ucn_torch.solvers.symplectic.link_mass import LinkMass, Step, relief, station_gradients


class TiedLinkMass(LinkMass):
    def _sweep(self, network: Network, point: Point, step: Step) -> tuple[Tensor, Tensor, Tensor]:
        links, factors = network.links, step.factors
        gradient_of = station_gradients(network, point, step.prices, step.corrected)
        per_multiplier = factors.per_multiplier.unbind(1)
        lengths, excesses = links.split(step.lengths[..., None]), links.split(step.excess)
        own_channels, grams = links.split(network.own_channels()), links.split(factors.own_gram)
        choleskys, whitened, gradients = by_station(factors.cholesky), links.split(factors.own), []

        def directions(station: int, gradient: Tensor, position: Tensor) -> tuple[Tensor, ...]:
            """Divide the gradient and the limit's normal by the mass."""
            factor, excess = choleskys[station], excesses[station]
            if not network.ties.hardening:
                reliefs = relief(scale(excess, per_multiplier[station]), grams[station])
                forces = scale(torch.stack([gradient, position], 1), per_multiplier[station])
                return divide_relieved(forces, factor, whitened[station], reliefs).unbind(1)
            # Each entry may have its own multiplier, so the normal cannot pass through a mean
            # over them. The mean acts on the force that is left at the present multipliers.
            factor = scale(factor, per_multiplier[station].rsqrt())
            radial = network.limits.mean((gradient * position.conj()).real.sum((1, 2)))
            multiplier, normal = torch.relu(-radial), divide(position, factor)
            force = gradient + scale(position, multiplier)
            uphill = divide_hardened(network, force, factor, own_channels[station], excess)
            return uphill - scale(normal, multiplier), normal

        def turn(station: int, links: StationLinks, position: Tensor, effective: Tensor) -> Tensor:
            gradients.append(gradient_of(station, links, effective))
            uphill, normal = directions(station, gradients[-1], position)
            free = torch.addcmul(position, uphill, lengths[station], value=-1)
            normal = scale(normal, per_multiplier[station].reciprocal())
            with plain_operators():
                shared = _SharedStation(network.limits)
                return project_onto_limit(shared, position, free, normal, self.settings.full_power)  # type: ignore[arg-type]

        position, effective = sweep(network, point, turn)
        return position, effective, links.inner(point.position, joined(gradients))


def divide_hardened(
    network: Network, rows: Tensor, factor: Tensor, own: Tensor, excess: Tensor
) -> Tensor:
    """`divide`, with `excess`, `[N, L, g]`, taken off the curvature along each link's mean gain.

    That is a change of rank one to the matrix over all entries. `own` holds the links' channels.
    """
    white, own = whiten(torch.cat([rows, own], 1), factor).chunk(2, 1)
    overlap, gain = map(network.ties.mean, ((white * own.conj()).sum(2), energy(own)))
    share = relief(excess.sum(2, keepdim=True), gain[..., None, None])[..., 0]
    return unwhiten(torch.addcmul(white, overlap[..., None] * share, own), factor)


class _SharedStation(NamedTuple):
    """Stands for one BS's links in a projection, with powers as its limits count them."""

    limits: Limits

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.limits.mean((a * b).sum((1, 2), keepdim=True))

    def spread(self, values: Tensor) -> Tensor:
        return values
