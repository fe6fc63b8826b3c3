"""Starting precoders. Each returns a link vector with every serving BS at its limit."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import inverse_sqrt, scale, select
from ucn_torch.solvers.core.exposure import exposed_gram
from ucn_torch.solvers.core.factors import UNCORRECTED, Factors, times
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import (
    antenna_gram,
    divide,
    hermitian_inverse,
    regularised_cholesky,
    rounding_margin,
    user_gram,
    widened,
)
from ucn_torch.solvers.core.profile import TINY

# The most that rounding may weigh against what sets a user apart from the others.
_BLUR = 0.03
# The share of the weaker streams that begin faint in a further start.
_FAINT_STREAMS = 1 / 3

Rule = Callable[[Network], Tensor]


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
    return share_power(network, network.own_channels())


def joint_rzf(network: Network, shaping: Shaping | None = None) -> Tensor:
    """RZF over all antennas with regulariser K / B, cut to the clusters."""
    links, users = network.links, network.conj_channels.shape[2]
    factor, protection, power = emphasis(network, shaping)
    stations = network.serving.any(2).sum(1, keepdim=True).clamp_min(1)
    count = users if shaping is None else network.profile().users[:, None]
    regulariser = factor * count / stations.to(protection.dtype)
    stacked = network.conj_channels.transpose(1, 2).flatten(2)
    if stacked.shape[2] >= users and has_values(stacked):
        gram = user_gram(stacked)
        inverse = hermitian_inverse(gram, regulariser / protection)
        if _is_resolved(gram, inverse):
            return share_power(network, links.combine(_unit_diagonal(network, inverse)), power)
    directions = _rzf(*map(widened, (stacked, protection, regulariser))).to(stacked.dtype)
    directions = directions.unflatten(2, (len(links.widths), -1)).transpose(1, 2)
    return share_power(network, links.pack(directions), power)


def local_rzf(
    network: Network, shaping: Shaping | None = None, factors: Factors = UNCORRECTED
) -> Tensor:
    """Each BS inverts its own channels to all users, with its user count as regulariser."""
    links, channels = network.links, network.conj_channels
    factor, protection, power = emphasis(network, shaping, factors)
    regulariser = (factor * links.total(links.active).clamp_min(1))[..., None]
    if channels.shape[2] < channels.shape[3]:
        directions = _rzf(*map(widened, (channels, protection[:, None], regulariser)))
        return share_power(network, links.pack(directions.to(channels.dtype)), power)
    # Plain RZF is a formula, and must be exact.
    weights = protection[:, None]
    gram = antenna_gram(channels, weights) if shaping is None else exposed_gram(network, weights)
    cholesky = regularised_cholesky(gram, regulariser)
    return share_power(network, links.divided(network.own_channels(), cholesky), power)


def _rzf(channels: Tensor, protection: Tensor, regulariser: Tensor) -> Tensor:
    """Return `U (U^H diag(protection) U + regulariser I)^-1`, through the smaller Gram matrix."""
    if channels.shape[-2] > channels.shape[-1]:
        return divide(
            channels, regularised_cholesky(antenna_gram(channels, protection), regulariser)
        )
    inverse = hermitian_inverse(user_gram(channels), regulariser / protection)
    return scale(inverse, protection.reciprocal()) @ channels


def _is_resolved(gram: Tensor, inverse: Tensor) -> bool:
    """Whether the others leave enough of each user's channel for this precision to find it."""
    diagonals = (matrix.diagonal(dim1=1, dim2=2).real for matrix in (gram, inverse))
    return bool((next(diagonals) * next(diagonals)).amax() * rounding_margin(gram) < _BLUR)


def _unit_diagonal(network: Network, inverse: Tensor) -> Tensor:
    """A strong user's row is tiny, and its square would underflow."""
    return scale(inverse, network.ties.steady(inverse.diagonal(dim1=1, dim2=2).real).reciprocal())


def rzf_for_clusters(network: Network, joint: Shaping, local: Shaping) -> Tensor:
    """Local RZF where most users have one BS: cutting joint RZF to one BS loses its nulls."""
    rules = partial(local_rzf, shaping=local), partial(joint_rzf, shaping=joint)
    return select_start(network.profile().cellular, network, *rules)


def select_start(condition: Tensor, network: Network, chosen: Rule, other: Rule) -> Tensor:
    """Take one of two starts for each instance, and make only those that some instance takes."""
    if has_values(condition) and (condition.all() or not condition.any()):
        return (chosen if condition.all() else other)(network)
    return select(condition, chosen(network), other(network))


def random_start(network: Network, seed: int, draw: Tensor | None = None) -> Tensor:
    """Random phases on every antenna. `draw`, `[N]`, numbers different starts of one seed."""
    links = network.links
    stations, users, antennas = network.conj_channels.shape[1:]
    link = links.dense_rows().view(links.users.shape) % (stations * users)
    if draw is not None:
        link = link + draw[:, None] * (stations * users)
    counter = link[..., None] * antennas + torch.arange(antennas, device=link.device)
    phases = random_phases(counter, seed, network.weights.dtype)
    return share_power(network, links.without_spares(phases))


def other_start(network: Network, seed: int, draw: Tensor, own_start: Rule) -> Tensor:
    """A start for each number in `draw`, `[N]`, that may lead to another local optimum.

    With several streams a user, optima differ in the streams that are on. Then it is the method's
    own start, with some of each user's weaker streams faint.
    """
    if network.streams == 1:
        return _scattered_start(network, seed, draw)
    index = torch.arange(network.weights.shape[1], device=draw.device)
    uniform = _uniform(draw[:, None] * len(index) + index, seed, network.weights.dtype)
    kept = (uniform > _FAINT_STREAMS) | (index % network.streams == 0)
    return own_start(network.reweighted(network.weights * kept))


def _scattered_start(network: Network, seed: int, draw: Tensor) -> Tensor:
    """A random start that favours a few users and BSs, to reach other local optima.

    Unlike the other starts, it leaves BSs below their limit.
    """
    links = network.links
    stations, users = network.conj_channels.shape[1:3]
    index = torch.arange(stations + users, device=draw.device)
    uniform = _uniform(draw[:, None] * (stations + users) + index, seed + 1, network.weights.dtype)
    of_stations, of_users = uniform.split([stations, users], 1)
    position = scale(random_start(network, seed, draw), links.of_users(of_users**2))
    amplitude = (of_stations / of_stations.amax(1, keepdim=True)) ** 12 + 1e-3
    return links.scale(network.within_limits(position, True), amplitude.clamp_max(1))


def random_phases(counter: Tensor, seed: int, dtype: torch.dtype) -> Tensor:
    phase = 2 * math.pi * _uniform(counter, seed, dtype)
    return torch.complex(phase.cos(), phase.sin())


def _uniform(counter: Tensor, seed: int, dtype: torch.dtype) -> Tensor:
    """Hash counters to (0, 1): the same on every device and in every batch, and traceable."""
    low_bits = 2**32 - 1
    key = (seed * 0x9E3779B97F4A7C15 + 0x5851F42D) % (2**61 - 1)
    bits = counter
    for offset in (key & low_bits, key >> 32, 0):
        bits = ((bits + offset) & low_bits) * 0x45D9F3B & low_bits
        bits = bits ^ (bits >> 16)
    return ((bits >> 9).to(dtype) + 0.5) / 2**23


def emphasis(
    network: Network, shaping: Shaping | None, factors: Factors = UNCORRECTED
) -> tuple[Tensor | float, Tensor, Tensor]:
    """Return the regulariser's factor, and each user's protection and power, `[N, K]`."""
    if shaping is None:
        return 1.0, torch.ones_like(network.weights), torch.ones_like(network.weights)
    profile, weights = network.profile(), network.weights
    strength = logsigmoid(torch.log1p(profile.snr) - profile.level[:, None])
    # No user starts at exactly zero, from where no gradient would bring it back.
    worth = 1e-3 + weights / weights.mean(1, keepdim=True).clamp_min(TINY)
    protection = worth * torch.exp(shaping.protection * strength)
    power = times(worth * torch.exp(shaping.power * strength), factors.signal)
    regulariser = shaping.regulariser
    if factors.multiplier is not None:
        regulariser = regulariser * factors.multiplier
    return regulariser, times(protection, factors.price), power


def share_power(network: Network, directions: Tensor, power: Tensor | None = None) -> Tensor:
    """Give each user the same power, or `power`, then scale each BS to its limit."""
    links = network.links
    amplitude = inverse_sqrt(network.ties.steady(links.user_power(directions)))
    if power is not None:
        amplitude = amplitude * power.sqrt()
    # A random direction has power on antennas that may have none.
    position = network.limits.mute(links, scale(directions, links.of_users(amplitude)))
    return network.within_limits(position, full_power=True)
