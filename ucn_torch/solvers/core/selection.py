"""With more users than antennas, the sum rate is mostly a matter of whom to serve."""

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, energy
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.profile import TINY

# From this many users an antenna, starts favour the greedy choice.
_CROWDED = 1.5


def is_crowded(network: Network) -> bool:
    _, stations, users, antennas = network.conj_channels.shape
    return network.objective.drops_users and users > _CROWDED * stations * antennas


@torch.no_grad()
def greedy_users(network: Network) -> Tensor:
    """Return 1 for the users that greedy zero forcing serves and 0 for the rest, `[N, K]`.

    Each round adds the user with whom water-filling over all antennas has the highest rate, until
    nobody raises it (Dimic and Sidiropoulos, 2005).
    """
    rest = network.conj_channels.transpose(1, 2).flatten(2)
    batch, users, antennas = rest.shape
    weights = network.weights * network.serving.any(1)
    power = network.profile().stations[:, None]
    least = 1e-6 * energy(rest) + TINY
    # Each user's channel is `mixing` times those of the chosen, plus `rest`.
    mixing = rest.new_zeros(batch, users, antennas)
    # The chosen users' weights, and the power that a unit of their SNR costs.
    chosen_weights, costs = (
        weights.new_zeros(batch, 1, antennas),
        weights.new_zeros(batch, 1, antennas),
    )
    chosen, best = torch.zeros_like(weights), weights.new_zeros(batch, 1)
    for slot in range(antennas):
        gain = energy(rest)
        own_cost = gain.clamp_min(TINY).reciprocal()[..., None]
        trial_costs = torch.addcmul(costs, abs_squared(mixing), own_cost)
        trial_costs[..., slot : slot + 1] = own_cost
        trial_weights = chosen_weights.repeat(1, users, 1)
        trial_weights[..., slot] = weights
        level = (power + trial_costs.sum(2)) / trial_weights.sum(2).clamp_min(TINY)
        ratios = level[..., None] * trial_weights / trial_costs.clamp_min(TINY)
        rates = torch.xlogy(trial_weights, ratios).sum(2)
        is_wet = ((ratios > 1) | (trial_weights == 0)).all(2)
        rate, user = (rates * (is_wet & (gain > least) & (weights > 0))).max(1, keepdim=True)
        # An instance that has stopped adds nobody later, either.
        gains = rate > best
        best = torch.where(gains, rate, torch.inf)
        chosen.scatter_add_(1, user, gains.to(chosen.dtype))
        pick = user[..., None].expand(-1, -1, antennas)
        costs, chosen_weights = trial_costs.gather(1, pick), trial_weights.gather(1, pick)
        direction, through = rest.gather(1, pick), -mixing.gather(1, pick)
        through[..., slot] = 1
        along = (rest @ direction.mH) * own_cost.gather(1, user[..., None])
        rest, mixing = rest - along * direction, torch.addcmul(mixing, along, through)
    return chosen
