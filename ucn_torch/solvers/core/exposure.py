"""Each BS's Gram matrix, from the users that are most exposed to it.

Most of a large network's users are far from any one BS. Together they weigh no more than its power
multiplier, so a multiple of the identity can stand for them. A mass or a start only shapes the
way: the gradient stays exact, and so does the point at which a solver ends.
"""

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import link_gains
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import antenna_gram

# With fewer users or antennas, choosing costs more than it saves.
_LEAST_USERS, _LEAST_ANTENNAS = 160, 48
# The users left out may have this gain per antenna, for each user that the mean BS serves.
_REST = 0.1
_LEAST_KEPT = 96


def gains_of(network: Network) -> Tensor:
    """Return each link's gain, `[N, B, K]`."""
    return network.derived("gains", lambda: link_gains(network.conj_channels))


def exposed_gram(network: Network, weights: Tensor) -> Tensor:
    """Return nearly `sum_k weights_k u_k^H u_k`, `[N, B, M, M]`, for weights `[N, B or 1, K]`."""
    channels = network.conj_channels
    batch, stations, users, antennas = channels.shape
    if users < _LEAST_USERS or antennas < _LEAST_ANTENNAS:
        return antenna_gram(channels, weights)
    # A group's start is made on the same links, with fewer receivers.
    counts, most = network.links.remembered(f"exposed of {users}", lambda: _count_exposed(network))
    exposure = gains_of(network) * weights
    order = exposure.detach().topk(most, dim=2).indices
    is_kept = torch.arange(most, device=order.device) < counts[:, None, None]
    kept = weights.expand_as(exposure).gather(2, order) * is_kept
    first = users * torch.arange(batch * stations, device=order.device).view(batch, stations, 1)
    rows = channels.flatten(0, 2).index_select(0, (first + order).flatten())
    gram = antenna_gram(rows.view(batch, stations, most, antennas), kept)
    rest = exposure.scatter(2, order, exposure.gather(2, order) * ~is_kept).sum(2, keepdim=True)
    gram.diagonal(dim1=2, dim2=3).add_(rest / antennas)
    return gram


def _count_exposed(network: Network) -> tuple[Tensor, int]:
    """Return how many users each instance keeps, `[N]`, and the most."""
    users, antennas = network.conj_channels.shape[2:]
    profile = network.profile()
    weakest = gains_of(network).detach().sort(dim=2).values.cumsum(2).mean(1)
    # Each of a user's receivers in a group has that share of its price.
    group = users // network.links.user_count
    allowed = _REST * group * antennas * profile.users / profile.stations
    counts = (weakest > allowed[:, None]).sum(1).clamp(min(_LEAST_KEPT * group, users))
    return counts, int(counts.amax()) if has_values(counts) else users
