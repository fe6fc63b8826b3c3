"""Each stream's phase, which no rate depends on and the optimality conditions leave free."""

from torch import Tensor

from ucn_torch._support.tensors import abs_squared
from ucn_torch.solvers.core.network import Network

# A stream whose gain is below this share of the noise is off, and keeps its phase.
_FAINT = 1e-12


def with_real_gains(network: Network, position: Tensor) -> Tensor:
    """Turn each stream so that its own gain, summed over its user's receivers, is positive.

    Under the hardening bound only a phase that all samples share is free, so that is the mean gain.
    """
    position, turns = _separated(network, position)
    return position * network.links.of_users(turns)[..., None]


def with_steady_phases(network: Network, position: Tensor) -> Tensor:
    """Return a precoder's `position`, with the derivative that keeps the own gains' phases."""
    position, turns = _separated(network, position)
    return position * network.links.of_users(turns * turns.detach().conj())[..., None]


def entry_shares(network: Network) -> Tensor:
    """Return each entry's share of its instance's samples, `[N]`; 1 without samples."""
    ties = network.ties
    return (ties.sample_weights(network.weights) > 0).sum(1).to(network.weights) / ties.samples


def _separated(network: Network, position: Tensor) -> tuple[Tensor, Tensor]:
    """Separate each user's streams as all layers do. Add the factors that make their gains real."""
    users = network.weights.shape[1]
    if network.serving.shape[2] > users:
        position = network.view(network.point(position)).point.position
    links, streams = network.links, network.serving.shape[2] // users
    channels = network.conj_channels
    if channels.shape[2] > users:
        channels = channels.unflatten(2, (users, -1)).sum(3).repeat_interleave(streams, 2)
    own = links.per_user((position * links.pack(channels).conj()).sum(2))
    own = network.ties.steady(own / entry_shares(network)[:, None])
    own = own.where(abs_squared(own) > _FAINT, 1)
    return position, own.conj() * abs_squared(own).rsqrt()
