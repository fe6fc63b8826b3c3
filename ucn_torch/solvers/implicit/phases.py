"""Each stream's phase, which no rate depends on and the optimality conditions leave free."""

from torch import Tensor

from ucn_torch._support.tensors import abs_squared
from ucn_torch.solvers.core.network import Network

# A stream whose gain is below this share of the noise is off, and keeps its phase.
_FAINT = 1e-12


def with_real_gains(network: Network, position: Tensor) -> Tensor:
    """Turn each stream so that its own gain, summed over its user's antennas, is positive."""
    position, turns = _separated(network, position)
    return position * network.links.of_users(turns)[..., None]


def with_steady_phases(network: Network, position: Tensor) -> Tensor:
    """Return a precoder's `position`, with the derivative that keeps the own gains' phases."""
    position, turns = _separated(network, position)
    return position * network.links.of_users(turns * turns.detach().conj())[..., None]


def _separated(network: Network, position: Tensor) -> tuple[Tensor, Tensor]:
    """Separate each user's streams as all layers do. Add the factors that make their gains real."""
    users = network.weights.shape[1]
    if network.serving.shape[2] > users:
        position = network.view(network.point(position)).point.position
    by_user = network.links.effective_channel(position).unflatten(2, (users, -1))
    own = by_user.unflatten(1, (users, -1)).diagonal(dim1=1, dim2=3).sum(2).mT.flatten(1)
    own = own.where(abs_squared(own) > _FAINT, 1)
    return position, own.conj() * abs_squared(own).rsqrt()
