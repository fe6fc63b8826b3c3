"""The identity mass of the paper, and the curvature mass with one block for each link."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._tensors import energy
from ucn_torch.core.links import joined
from ucn_torch.core.network import Network, Slope
from ucn_torch.core.products import antenna_gram, regularised_cholesky, unwhiten, whiten
from ucn_torch.core.profile import TINY
from ucn_torch.core.rattle import Divide

# Where a price has outgrown the factorised one by more, the full gradient would overshoot.
_PRICE_GROWTH = 1.4
# A user is expected to reach an SINR of its SNR over the first number, up to the second.
_SNR_PER_SINR, _HIGHEST_HOPE = 500, 15


def refreshes(index: int) -> bool:
    """The curvature changes fast in the first steps, and slowly after them."""
    return index in (0, 1, 3) or (index > 3 and index % 4 == 2)


class IdentityMass:
    in_turn = False

    def __init__(self, network: Network) -> None:
        self.groups = [network.links]

    def inverse(self, slope: Slope, memory: None, index: int) -> tuple[Divide, None]:
        return lambda group, heard: (slope.gradient(), slope.point.position[0]), None


class Curvature(NamedTuple):
    """The constants of the curvature mass in one step, each a number or `[N, 1]`.

    Attributes:
        multiplier: a factor on the BS's own power multiplier.
        floor: the share of the mean multiplier that is added to it.
        caution: the share of a typical multiplier that is added too. Far from the optimum,
            interference hides how much power is worth, and the other two are too small.
        own: a factor on the curvature along a user's own channel.
        hope: a factor on the least SINR at which a strong user is priced. Priced by a poor
            start, it would be flooded with interference and switched off for good.
    """

    multiplier: Tensor | float
    floor: Tensor | float
    caution: Tensor | float
    own: Tensor | float
    hope: Tensor | float


class _Factors(NamedTuple):
    """The part of the mass that a BS's links share, over its multiplier to stay in range.

    Attributes:
        cholesky: each BS's factor, `[N, M, M]`.
        own: the whitened beams of each BS's links, `[N, 1, L, M]`.
        own_conjugate: the same, conjugated.
        own_energy: their squared norms, as one `[N, L]`.
        per_multiplier: `[N, B]`.
        price: the interference prices that were factorised, `[N, K]`.
    """

    cholesky: tuple[Tensor, ...]
    own: tuple[Tensor, ...]
    own_conjugate: tuple[Tensor, ...]
    own_energy: Tensor
    per_multiplier: Tensor
    price: Tensor


class CurvatureMass:
    """`M_lt = sum_k c_k u_k u_k^H + lambda_l I - max(c_t - s_t, 0) u_t u_t^H`, BSs in turn.

    The first two terms are factorised now and then. The last is applied by the Sherman-Morrison
    formula, between the two triangular solves: an explicit inverse is unstable in float32.
    """

    in_turn = True

    def __init__(self, network: Network, constants: Callable[[int], Curvature]) -> None:
        self._network, self._constants, links = network, constants, network.links
        self.groups = links.by_station()
        self._weights = links.split(links.of_users(-network.weights)[..., None])
        self._slots = links.split(links.users[..., None])
        self._gains = energy(network.beams)
        self._rounding = 64 * torch.finfo(network.weights.dtype).eps

    def inverse(self, slope: Slope, memory: _Factors | None, index: int) -> tuple[Divide, _Factors]:
        links, prices, constants = self._network.links, slope.prices, self._constants(index)
        factors = (
            self._factorise(slope, constants) if memory is None or refreshes(index) else memory
        )
        price = torch.minimum(prices.interference, _PRICE_GROWTH * factors.price)
        price = price[:, None].to(links.beams.dtype)
        excess = links.of_users(torch.relu(factors.price - constants.own * prices.signal))
        excess = excess * links.spread(factors.per_multiplier)
        correction = excess / (1 - excess * factors.own_energy).clamp_min(self._rounding)
        corrections = correction[:, None, :, None].to(price.dtype).split(links.widths, 2)
        interference = links.split(links.of_users(slope.point.interference)[..., None])
        per_multiplier = factors.per_multiplier[..., None, None].to(price.dtype).unbind(1)

        def divide(group: int, heard: Tensor) -> tuple[Tensor, Tensor]:
            station, slots, own = self.groups[group], self._slots[group], factors.own[group]
            streams = station.of_users(heard)
            amplitude = streams.gather(2, slots)
            # The signal's price follows each BS's move. If it lagged, a cluster would overshoot.
            received = torch.view_as_real(amplitude).square().sum(3) + interference[group]
            pull = amplitude * (self._weights[group] / received)
            gradient = station.combine((streams * price).scatter_(2, slots, pull))
            rows = torch.cat([gradient * per_multiplier[group], slope.point.position[group]], 1)
            white = whiten(rows, factors.cholesky[group]).view(len(rows), 2, *gradient.shape[1:])
            overlap = (white * factors.own_conjugate[group]).sum(3, keepdim=True)
            white = torch.addcmul(white, overlap * corrections[group], own).flatten(1, 2)
            uphill, normal = unwhiten(white, factors.cholesky[group]).chunk(2, 1)
            return uphill, normal

        return divide, factors

    def _factorise(self, slope: Slope, constants: Curvature) -> _Factors:
        network, price = self._network, slope.prices.interference
        links, profile = network.links, network.profile()
        radial = links.inner(joined(slope.point.position), slope.gradient())
        multiplier = (
            constants.multiplier * torch.relu(-radial)
            # At a KKT point the multipliers sum to the sum of the interference prices.
            + constants.floor * price.sum(1, keepdim=True) / profile.stations[:, None]
            + (constants.caution + 1e-6) * profile.multiplier[:, None]
            + 1e-7 * (price[:, None] * self._gains).sum(2)
        )
        per_multiplier = multiplier.clamp_min(TINY).reciprocal()
        hope = constants.hope * (profile.snr / _SNR_PER_SINR).clamp_max(_HIGHEST_HOPE)
        price = torch.maximum(price, slope.prices.signal * hope)
        weights = (price[:, None] * per_multiplier[..., None]).unbind(1)
        cholesky = tuple(
            regularised_cholesky(antenna_gram(beams, weight), 1.0)
            for beams, weight in zip(network.beams.unbind(1), weights, strict=True)
        )
        own = joined(tuple(map(whiten, links.split(links.own_beams()), cholesky)))
        plain, conjugate = (z[:, None].split(links.widths, 2) for z in (own, own.conj_physical()))
        return _Factors(cholesky, plain, conjugate, energy(own), per_multiplier, price)
