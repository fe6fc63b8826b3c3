"""The curvature mass for full cooperation: one block for each user, over all antennas."""

import torch
from torch import Tensor

from ucn_torch._tensors import as_pairs, from_pairs, scale
from ucn_torch.core.network import Network, Slope
from ucn_torch.core.products import (
    from_planar,
    hermitian_inverse,
    product,
    real_product,
    user_gram,
)
from ucn_torch.core.profile import TINY, Profile

ROUNDS = [4, 3, 2]
EXPO = 0.7


def cooperates_fully(network: Network) -> Tensor:
    """Return bool `[N]`: several BSs all serve all users, with antennas to spare."""
    users, antennas = network.beams.shape[2:]
    powered = network.amplitude > 0
    everyone = (network.serving.all(2) == powered).all(1)
    return everyone & (powered.sum(1) > 1) & (powered.sum(1) * antennas >= 2 * users)


class JointMass:
    """The curvature mass with `u_k` stacked over all BSs, and each BS's multiplier on its antennas.

    Then `x - M^-1 (G + lambda x)` is `Y U_l / lambda_l` at BS l, for beams `U_l` and one matrix Y
    of users by users. Its power follows from the Gram matrices `U_l U_l^H`, so the multipliers
    are found without touching an antenna. They matter: rescaling one BS would spoil the nulls.
    """

    in_turn = False

    def __init__(self, network: Network, profile: Profile) -> None:
        self.groups = [network.links]
        self._network, self._profile = network, profile
        grams = [user_gram(beams) for beams in network.beams.unbind(1)]
        self._grams = as_pairs(torch.stack(grams, 1)).flatten(2)

    def divide(
        self, group: int, slope: Slope, heard: Tensor, memory: Tensor | None, index: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        network, position = self._network, slope.point.position[0]
        links = network.links
        total = slope.prices.interference.sum(1, keepdim=True)
        lowest = 1e-6 * (total + 1e-3 * self._profile.multiplier[:, None]).clamp_min(TINY)
        multipliers = memory
        if multipliers is None:
            multipliers = (total / self._profile.stations[:, None]).expand_as(network.amplitude)
        rounds = ROUNDS[min(index, len(ROUNDS) - 1)]
        for _ in range(rounds):
            used = torch.maximum(multipliers, lowest)
            mixing = self._mixing(slope, used)
            overlap = as_pairs(product(mixing.mH, mixing)).flatten(1)
            power = (self._grams @ overlap[..., None])[..., 0] / used / used
            multipliers = used * power.clamp(1e-2, 1e2) ** EXPO
        coefficients = links.of_users(torch.stack([mixing.real, mixing.imag], -2))
        target = scale(links.combine(coefficients), links.spread(used.reciprocal()))
        return position - target, position, multipliers

    def _mixing(self, slope: Slope, multipliers: Tensor) -> Tensor:
        """Return Y by the Woodbury and Sherman-Morrison identities."""
        prices, users = slope.prices, slope.point.signal.shape[1]
        gram = real_product(multipliers.reciprocal()[:, None], self._grams)
        gram = from_pairs(gram.view(-1, users, 2 * users))
        cost = prices.interference.clamp_min(1e-12)
        inverse = hermitian_inverse(gram.clone(), cost.reciprocal())
        diagonal = inverse.diagonal(dim1=1, dim2=2).real
        # Two forms of c_t u_t^H M^-1 u_t: the first cancels for weak users, the second for strong.
        reach = torch.where(
            diagonal < 0.5 * cost, 1 - diagonal / cost, (as_pairs(inverse) * as_pairs(gram)).sum(2)
        )
        own = torch.minimum(cost, prices.signal)
        amplitude = from_planar(slope.point.heard.diagonal(dim1=1, dim2=3))
        gain = (prices.signal + own) / (diagonal + own * reach.clamp_min(0))
        return inverse * (gain * amplitude)[..., None]
