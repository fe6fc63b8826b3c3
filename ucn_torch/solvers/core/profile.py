"""A few numbers that describe an instance, from which defaults and learned values are set."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch.solvers.core.links import Links

TINY = 1e-15
FEATURES = 6


class Profile(NamedTuple):
    """Per-instance statistics, `[N]` unless stated.

    Attributes:
        snr: each user's SNR with all the power of its cluster, `[N, K]`.
        level: the mean of `log(1 + snr)` over the served users.
        stations: the number of BSs that serve anybody.
        users: the number of served users that have a channel.
        cluster: the mean number of BSs that serve one of them.
        load: served users per antenna.
        multiplier: roughly a BS's power multiplier at the optimum: the scale of the gradient.
    """

    snr: Tensor
    level: Tensor
    stations: Tensor
    users: Tensor
    cluster: Tensor
    load: Tensor
    multiplier: Tensor

    @staticmethod
    def of(links: Links, own_channels: Tensor, serving: Tensor, weights: Tensor) -> "Profile":
        dtype = weights.dtype
        snr = links.user_power(own_channels)
        stations = serving.any(2).sum(1).clamp_min(1).to(dtype)
        users = (snr > 0).sum(1).clamp_min(1).to(dtype)
        cluster = ((serving.sum(1) * (snr > 0)).sum(1) / users).clamp_min(1)
        shared_snr = snr * (stations / (users * cluster))[:, None]
        multiplier = (weights * shared_snr / (1 + shared_snr)).sum(1) / stations
        level = torch.log1p(snr).sum(1) / users
        load = users / (stations * links.conj_channels.shape[3])
        return Profile(snr, level, stations, users, cluster, load, multiplier.clamp_min(TINY))

    @property
    def cellular(self) -> Tensor:
        """Whether most users have one BS."""
        return self.cluster < 1.5

    def features(self) -> Tensor:
        """Return `[N, FEATURES]`: 1, then inputs for learned values, 0 near the paper's scenario.

        They are clamped, so that far from where weights were trained nothing is extrapolated.
        """
        level = ((self.level - 6.5) / 3).clamp(-1.5, 1.5)
        cluster = (self.cluster / 3).log().clamp_max(2) / 2
        load = (self.load / 0.11).log().clamp(-1.5, 0.5) / 2
        alone = (2 - self.cluster).clamp_min(0)
        together = ((self.cluster - 1) / (self.stations - 1).clamp_min(1)).square()
        return torch.stack([torch.ones_like(level), level, cluster, load, alone, together], 1)
