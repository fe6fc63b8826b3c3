"""The identity mass of the paper, and the curvature mass with one block for each link."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._tensors import energy, scale
from ucn_torch.core.network import Network, Slope
from ucn_torch.core.products import antenna_gram, regularised_cholesky, unwhiten, whiten
from ucn_torch.core.profile import TINY

REFRESH = {0, 1, 2, 4, 7}


def refreshes(index: int) -> bool:
    """The curvature changes fast in the first steps, and slowly after them."""
    return index in REFRESH or (index > 7 and index % 4 == 3)


class IdentityMass:
    in_turn = False

    def __init__(self, network: Network) -> None:
        self.groups = [network.links]

    def divide(
        self, group: int, slope: Slope, heard: Tensor, memory: None, index: int
    ) -> tuple[Tensor, Tensor, None]:
        return slope.gradient(), slope.point.position[0], None


class Curvature(NamedTuple):
    """The constants of the curvature mass in one step, each a number or `[N, 1]`.

    Attributes:
        multiplier: a factor on the BS's own power multiplier.
        floor: the share of the mean multiplier that is added to it.
        caution: the share of a typical multiplier that is added too. Far from the optimum,
            interference hides how much power is worth, and the other two are too small.
        own: a factor on the curvature along a user's own channel.
    """

    multiplier: Tensor | float
    floor: Tensor | float
    caution: Tensor | float
    own: Tensor | float


class _Block(NamedTuple):
    """The part of one BS's mass that its links share, over its multiplier to stay in range.

    Attributes:
        factor: its Cholesky factor, `[N, M, M]`.
        own: each link's whitened beam, `[N, 1, L, M]`.
        own_conjugate: the same, conjugated.
        own_energy: its squared norm, `[N, L]`.
        own_price: the interference price that the factor holds for each link's user, `[N, L]`.
        per_multiplier: `[N, 1]`.
    """

    factor: Tensor
    own: Tensor
    own_conjugate: Tensor
    own_energy: Tensor
    own_price: Tensor
    per_multiplier: Tensor
    price: Tensor


RHO = 1.3


class CurvatureMass:
    """`M_lt = sum_k c_k u_k u_k^H + lambda_l I - max(c_t - s_t, 0) u_t u_t^H`, BSs in turn.

    The first two terms are factorised now and then. The last is applied by the Sherman-Morrison
    formula, between the two triangular solves: an explicit inverse is unstable in float32.
    """

    in_turn = True

    def __init__(self, network: Network, constants: Callable[[int], Curvature]) -> None:
        links = network.links
        self.groups = links.by_station()
        self._own_beams = links.split(links.own_beams())
        self._weights = links.split(links.of_users(network.weights))
        self._slots = links.split(links.users[..., None, None].expand(-1, -1, 2, 1))
        self._gains = energy(network.beams).unbind(1)
        self._profile, self._constants = network.profile(), constants
        self._rounding = 64 * torch.finfo(network.weights.dtype).eps

    def divide(
        self, group: int, slope: Slope, heard: Tensor, memory: _Block | None, index: int
    ) -> tuple[Tensor, Tensor, _Block]:
        links, slots, constants = self.groups[group], self._slots[group], self._constants(index)
        # The signal's price follows each BS's move. If it lagged, a cluster would overshoot.
        streams = links.of_users(heard)
        amplitude = streams.gather(3, slots)
        received = (amplitude * amplitude).sum((2, 3)) + links.of_users(slope.point.interference)
        signal_price = self._weights[group] / received
        price = slope.prices.interference
        if memory is not None and not refreshes(index):
            price = torch.minimum(price, RHO * memory.price)
        priced = streams * price[:, None, None]
        priced.scatter_(3, slots, amplitude * -signal_price[..., None, None])
        gradient = links.combine(priced)

        block = memory
        if block is None or refreshes(index):
            block = self._factorise(group, slope, gradient, constants)
        excess = torch.relu(block.own_price - constants.own * signal_price) * block.per_multiplier
        correction = excess / (1 - excess * block.own_energy).clamp_min(self._rounding)
        rows = torch.cat([scale(gradient, block.per_multiplier), slope.point.position[group]], 1)
        white = whiten(rows, block.factor).unflatten(1, (2, -1))
        overlap = (white * block.own_conjugate).sum(3) * correction[:, None]
        white = torch.addcmul(white, overlap[..., None], block.own)
        uphill, normal = unwhiten(white.flatten(1, 2), block.factor).chunk(2, 1)
        return uphill, normal, block

    def _factorise(
        self, group: int, slope: Slope, gradient: Tensor, constants: Curvature
    ) -> _Block:
        links, price, profile = self.groups[group], slope.prices.interference, self._profile
        multiplier = (
            constants.multiplier * torch.relu(-links.inner(slope.point.position[group], gradient))
            # At a KKT point the multipliers sum to the sum of the interference prices.
            + constants.floor * price.sum(1, keepdim=True) / profile.stations[:, None]
            + (constants.caution + 1e-6) * profile.multiplier[:, None]
            + 1e-7 * (price * self._gains[group]).sum(1, keepdim=True)
        )
        per_multiplier = multiplier.clamp_min(TINY).reciprocal()
        factor = regularised_cholesky(antenna_gram(links.beams[:, 0], price * per_multiplier), 1.0)
        own = whiten(self._own_beams[group], factor)
        return _Block(
            factor,
            own[:, None],
            own.conj_physical()[:, None],
            energy(own),
            links.of_users(price),
            per_multiplier,
            price,
        )
