"""The per-link mass under antenna limits: a multiplier for each antenna in place of `lambda_l I`.

No quadratic lands a step on that many limits, so each turn searches for the multipliers.
"""

from typing import Any

from torch import Tensor

from ucn_torch._support.tensors import scale
from ucn_torch.solvers.core.gauss_seidel import AntennaSearch, sweep
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.products import antenna_gram, divide_relieved, whiten
from ucn_torch.solvers.core.station_links import StationLinks
from ucn_torch.solvers.symplectic.link_mass import (
    LinkMass,
    expected_prices,
    own_excess,
    own_gram,
    own_rows,
    relief,
    station_gradients,
)
from ucn_torch.solvers.symplectic.look_ahead import Kicked
from ucn_torch.solvers.symplectic.tied_mass import divide_hardened


class AntennaLinkMass(LinkMass):
    def _kick(
        self,
        learned: Tensor | None,
        network: Network,
        point: Point,
        kick: Tensor,
        memory: Any,
        index: int,
    ) -> Kicked:
        links, prices, constants = (
            network.links,
            network.prices(point),
            self.constants(learned, index),
        )
        price = expected_prices(network, prices, constants)
        regulariser = constants.regulariser * network.profile().multiplier[:, None]
        regulariser = (
            regulariser + constants.floor * network.typical_multiplier(prices.interference)[:, 0]
        )
        penalty = network.penalty(price).plus(regulariser[..., None])
        curvatures = penalty.added_to(antenna_gram(network.conj_channels, price[:, None])).unbind(1)
        gradient_of = station_gradients(network, point, prices)
        excesses = links.split(own_excess(network, point, prices, price, constants))
        own_channels = links.split(own_rows(network))
        search = AntennaSearch(network, prices.interference, memory)

        def turn(station: int, links: StationLinks, position: Tensor, effective: Tensor) -> Tensor:
            def step(force: Tensor, factor: Tensor) -> Tensor:
                rows = own_channels[station]
                if network.ties.hardening:
                    mean = rows[:, :, 0], excesses[station]
                    return scale(divide_hardened(network, force, factor, *mean), kick)
                own = whiten(rows.flatten(1, 2), factor).view(rows.shape)
                mass = factor, own, relief(excesses[station], own_gram(own))
                return scale(divide_relieved(force[:, None], *mass)[:, 0], kick)

            gradient = gradient_of(station, links, effective)
            return search.descend(station, curvatures[station], gradient, position, step)

        return Kicked(*sweep(network, point, turn), search.multipliers)
