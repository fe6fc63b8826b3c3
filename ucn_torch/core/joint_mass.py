"""The curvature mass for full cooperation: one block for each user, over all antennas."""

import torch
from torch import Tensor

from ucn_torch._tensors import add_scaled, as_pairs, from_pairs
from ucn_torch.core.network import Network, Slope, own_amplitudes
from ucn_torch.core.products import hermitian_inverse
from ucn_torch.core.profile import TINY
from ucn_torch.core.rattle import Divide

# Rounds of the search for the multipliers: in the first step, the second, and later ones.
_ROUNDS = (4, 3, 2)
# A round multiplies each multiplier by its BS's power, to this exponent.
_RESPONSE = 0.7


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

    def __init__(self, network: Network) -> None:
        self.groups = [network.links]
        self._network, self._profile = network, network.profile()
        self._grams = as_pairs(network.beams @ network.beams.mH).flatten(2)

    def inverse(self, slope: Slope, memory: Tensor | None, index: int) -> tuple[Divide, Tensor]:
        network, position = self._network, slope.point.position[0]
        links = network.links
        total = slope.prices.interference.sum(1, keepdim=True)
        lowest = 1e-6 * (total + 1e-3 * self._profile.multiplier[:, None]).clamp_min(TINY)
        multipliers = memory
        if multipliers is None:
            multipliers = (total / self._profile.stations[:, None]).expand_as(network.amplitude)
        rounds = _ROUNDS[min(index, len(_ROUNDS) - 1)]
        for _ in range(rounds):
            used = torch.maximum(multipliers, lowest)
            mixing = self._mixing(slope, used)
            overlap = as_pairs(mixing.mH @ mixing).flatten(1)
            power = (self._grams @ overlap[..., None])[..., 0] / used / used
            multipliers = used * power.clamp(1e-2, 1e2) ** _RESPONSE
        uphill = add_scaled(position, links.combine_streams(mixing), links.spread(1 / used), -1)
        return lambda group, heard: (uphill, position), multipliers

    def _mixing(self, slope: Slope, multipliers: Tensor) -> Tensor:
        """Return Y by the Woodbury and Sherman-Morrison identities."""
        prices, users = slope.prices, slope.point.signal.shape[1]
        gram = multipliers.reciprocal()[:, None] @ self._grams
        gram = from_pairs(gram.view(-1, users, 2 * users))
        cost = prices.interference.clamp_min(1e-12)
        inverse = hermitian_inverse(gram.clone(), cost.reciprocal())
        diagonal = inverse.diagonal(dim1=1, dim2=2).real
        # Two forms of c_t u_t^H M^-1 u_t: the first cancels for weak users, the second for strong.
        reach = torch.where(
            diagonal < 0.5 * cost, 1 - diagonal / cost, (as_pairs(inverse) * as_pairs(gram)).sum(2)
        )
        own = torch.minimum(cost, prices.signal)
        amplitude = own_amplitudes(slope.point.heard)
        gain = (prices.signal + own) / (diagonal + own * reach.clamp_min(0))
        return inverse * (gain * amplitude)[..., None]
