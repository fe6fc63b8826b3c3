"""The identity mass of the paper, and the curvature mass with one block for each link."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._tensors import energy, scale
from ucn_torch.core.network import Network, Slope, group_gradient
from ucn_torch.core.products import antenna_gram, regularised_cholesky, unwhiten, whiten
from ucn_torch.core.profile import TINY, Profile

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
    """The constants of the curvature mass, each a number or `[N, 1]`.

    Attributes:
        multiplier: a factor on the BS's own power multiplier.
        floor: the share of the mean multiplier that is added to it.
        own: a factor on the curvature along a user's own channel.
    """

    multiplier: Tensor | float = 1.0
    floor: Tensor | float = 0.1
    own: Tensor | float = 1.0


class _Block(NamedTuple):
    """One BS's mass, divided by its multiplier so that its entries stay in range.

    Attributes:
        factor: the Cholesky factor of the part that all its links share, `[N, M, M]`.
        own: each link's whitened beam, conjugated, `[N, 1, L, M]`.
        correction: that beam times its Sherman-Morrison coefficient, `[N, 1, L, M]`.
        per_multiplier: `[N]`.
    """

    factor: Tensor
    own: Tensor
    correction: Tensor
    per_multiplier: Tensor


class CurvatureMass:
    """`M_lt = sum_k c_k u_k u_k^H + lambda_l I - max(c_t - s_t, 0) u_t u_t^H`, BSs in turn."""

    in_turn = True

    def __init__(
        self, network: Network, profile: Profile, constants: Callable[[int], Curvature]
    ) -> None:
        links = network.links
        self.groups = links.by_station()
        self._own_beams = links.split(links.own_beams())
        self._gains = energy(network.beams).unbind(1)
        self._profile, self._constants = profile, constants

    def divide(
        self, group: int, slope: Slope, heard: Tensor, memory: _Block | None, index: int
    ) -> tuple[Tensor, Tensor, _Block]:
        position = slope.point.position[group]
        gradient = group_gradient(self.groups[group], heard, slope.prices)
        block = memory
        if block is None or refreshes(index):
            block = self._factorise(group, slope, gradient, self._constants(index))
        rows = torch.cat([scale(gradient, block.per_multiplier), position], 1)
        white = whiten(rows, block.factor).unflatten(1, (2, -1))
        white = torch.addcmul(white, (white * block.own).sum(-1, keepdim=True), block.correction)
        uphill, normal = unwhiten(white.flatten(1, 2), block.factor).contiguous().chunk(2, 1)
        return uphill, normal, block

    def _factorise(
        self, group: int, slope: Slope, gradient: Tensor, constants: Curvature
    ) -> _Block:
        links, prices, profile = self.groups[group], slope.prices, self._profile
        cost = prices.interference
        # At a KKT point the multipliers sum to the sum of the interference prices.
        mean = cost.sum(1, keepdim=True) / profile.stations[:, None]
        multiplier = (
            constants.multiplier * torch.relu(-links.inner(slope.point.position[group], gradient))
            + constants.floor * mean
            + 1e-7 * (cost * self._gains[group]).sum(1, keepdim=True)
            + 1e-6 * profile.multiplier[:, None]
        )
        per_multiplier = multiplier.clamp_min(TINY).reciprocal()
        factor = regularised_cholesky(antenna_gram(links.beams[:, 0], cost * per_multiplier), 1.0)
        own = whiten(self._own_beams[group], factor)
        excess = links.of_users(torch.relu(cost - constants.own * prices.signal) * per_multiplier)
        left = (1 - excess * energy(own)).clamp_min(64 * torch.finfo(cost.dtype).eps)
        correction = scale(own, excess / left)
        return _Block(factor, own.conj_physical()[:, None], correction[:, None], per_multiplier[:, 0])
