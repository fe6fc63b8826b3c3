"""A few numbers that describe an instance, from which defaults and learned values are set."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._tensors import energy
from ucn_torch.core.network import Network

TINY = 1e-15


class Profile(NamedTuple):
    """Per-instance statistics, `[N]` unless stated.

    Attributes:
        snr: each user's SNR with all the power of its cluster, `[N, K]`.
        level: the mean of `log(1 + snr)` over the served users.
        stations: the number of BSs that serve anybody.
        users: the number of served users.
        cluster: the mean number of BSs that serve one of them.
        multiplier: roughly a BS's power multiplier at the optimum: the scale of the gradient.
    """

    snr: Tensor
    level: Tensor
    stations: Tensor
    users: Tensor
    cluster: Tensor
    multiplier: Tensor

    @staticmethod
    def of(network: Network) -> "Profile":
        links, dtype = network.links, network.weights.dtype
        snr = links.per_user(energy(links.pack(network.beams)))
        stations = network.serving.any(2).sum(1).clamp_min(1).to(dtype)
        users = network.serving.any(1).sum(1).clamp_min(1).to(dtype)
        cluster = (links.active.sum(1) / users).clamp_min(1)
        shared_snr = snr * (stations / (users * cluster))[:, None]
        multiplier = (network.weights * shared_snr / (1 + shared_snr)).sum(1) / stations
        level = torch.log1p(snr).sum(1) / users
        return Profile(snr, level, stations, users, cluster, multiplier.clamp_min(TINY))
