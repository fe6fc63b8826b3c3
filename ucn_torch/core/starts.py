"""Starting precoders. Each returns a link vector with every serving BS at its limit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ucn_torch._checks import has_values
from ucn_torch._tensors import energy, inverse_sqrt, scale, select
from ucn_torch.core.links import Links, joined
from ucn_torch.core.network import Network
from ucn_torch.core.products import (
    antenna_gram,
    hermitian_inverse,
    regularised_cholesky,
    unwhiten,
    user_gram,
    whiten,
)
from ucn_torch.core.profile import TINY


class Shaping(NamedTuple):
    """How RZF treats its users. Each field is a number or `[N, 1]`; the defaults are plain RZF.

    Attributes:
        regulariser: a factor on the regulariser.
        protection: how much less a weak user is protected from interference, as an exponent.
        power: how much less power a weak user gets, as an exponent.
    """

    regulariser: Tensor | float = 1.0
    protection: Tensor | float = 0.0
    power: Tensor | float = 0.0


def mrt(network: Network) -> Tensor:
    return _share_power(network.links, network.links.own_beams())


def joint_rzf(network: Network, shaping: Shaping | None = None) -> Tensor:
    """RZF over all antennas with regulariser K / B, cut to the clusters."""
    links, users = network.links, network.beams.shape[2]
    factor, protection, power = _emphasis(network, shaping)
    stations = network.serving.any(2).sum(1, keepdim=True).clamp_min(1)
    gram = user_gram(network.beams.transpose(1, 2).flatten(2))
    inverse = hermitian_inverse(gram, factor * users / (protection * stations))
    # A strong user's row is tiny, and its square would underflow.
    inverse = scale(inverse, inverse.diagonal(dim1=1, dim2=2).real.reciprocal())
    return _share_power(links, links.combine_streams(inverse), power)


def local_rzf(network: Network, shaping: Shaping | None = None) -> Tensor:
    """Each BS inverts its own channels to all users, with its user count as regulariser."""
    links = network.links
    factor, protection, power = _emphasis(network, shaping)
    regularisers = factor * links.total(links.active).clamp_min(1)
    parts = network.beams.unbind(1), links.split(links.own_beams()), regularisers.split(1, 1)
    directions = []
    for beams, own, regulariser in zip(*parts, strict=True):
        cholesky = regularised_cholesky(antenna_gram(beams, protection), regulariser)
        directions.append(unwhiten(whiten(own, cholesky), cholesky))
    return _share_power(links, joined(tuple(directions)), power)


def rzf_for_clusters(network: Network, joint: Shaping, local: Shaping) -> Tensor:
    """Local RZF where most users have one BS: cutting joint RZF to one BS loses its nulls."""
    cellular = network.profile().cellular
    if has_values(cellular) and cellular.all():
        return local_rzf(network, local)
    position = joint_rzf(network, joint)
    if has_values(cellular) and not cellular.any():
        return position
    return select(cellular, local_rzf(network, local), position)


def random_start(network: Network, seed: int, draw: Tensor | None = None) -> Tensor:
    """Random phases on every antenna. `draw`, `[N]`, numbers different starts of one seed."""
    links = network.links
    stations, users, antennas = network.beams.shape[1:]
    link = links.dense_rows().view(links.users.shape) % (stations * users)
    if draw is not None:
        link = link + draw[:, None] * (stations * users)
    counter = link[..., None] * antennas + torch.arange(antennas, device=link.device)
    phase = 2 * math.pi * _uniform(counter, seed).to(network.weights.dtype)
    return _share_power(links, scale(torch.complex(phase.cos(), phase.sin()), links.active))


def scattered_start(network: Network, seed: int, draw: Tensor) -> Tensor:
    """A random start that favours a few users and BSs, to reach other local optima.

    Unlike the other starts, it leaves BSs below their limit.
    """
    links = network.links
    stations, users = network.beams.shape[1:3]
    index = torch.arange(stations + users, device=draw.device)
    uniform = _uniform(draw[:, None] * (stations + users) + index, seed + 1)
    of_stations, of_users = uniform.to(network.weights.dtype).split([stations, users], 1)
    position = scale(random_start(network, seed, draw), links.of_users(of_users**2))
    amplitude = (of_stations / of_stations.amax(1, keepdim=True)) ** 12 + 1e-3
    return scale(links.within_limits(position, True), links.spread(amplitude.clamp_max(1)))


def _uniform(counter: Tensor, seed: int) -> Tensor:
    """Hash counters to (0, 1): the same on every device and in every batch, and traceable."""
    low_bits = 2**32 - 1
    key = (seed * 0x9E3779B97F4A7C15 + 0x5851F42D) % (2**61 - 1)
    bits = counter
    for offset in (key & low_bits, key >> 32, 0):
        bits = ((bits + offset) & low_bits) * 0x45D9F3B & low_bits
        bits = bits ^ (bits >> 16)
    return ((bits >> 9) + 0.5) / 2**23


def _emphasis(network: Network, shaping: Shaping | None) -> tuple[Tensor | float, Tensor, Tensor]:
    """Return the regulariser's factor, and each user's protection and power, `[N, K]`."""
    if shaping is None:
        return 1.0, torch.ones_like(network.weights), torch.ones_like(network.weights)
    profile, weights = network.profile(), network.weights
    strength = logsigmoid(torch.log1p(profile.snr) - profile.level[:, None])
    # No user starts at exactly zero, from where no gradient would bring it back.
    worth = 1e-3 + weights / weights.mean(1, keepdim=True).clamp_min(TINY)
    protection = worth * torch.exp(shaping.protection * strength)
    return shaping.regulariser, protection, worth * torch.exp(shaping.power * strength)


def _share_power(links: Links, directions: Tensor, power: Tensor | None = None) -> Tensor:
    """Give each user the same power, or `power`, then scale each BS to its limit."""
    amplitude = inverse_sqrt(links.per_user(energy(directions)))
    if power is not None:
        amplitude = amplitude * power.sqrt()
    return links.within_limits(scale(directions, links.of_users(amplitude)), True)
