"""A step of all users at once, each with a block over its cluster, and the start for it."""

import torch
from torch import Tensor

from ucn_torch._support.tensors import inner, inverse_sqrt, scale
from ucn_torch.solvers.core.cluster_blocks import Minimise, Minimiser, Quadratic, cluster_blocks
from ucn_torch.solvers.core.csi_error import Penalty
from ucn_torch.solvers.core.factors import UNCORRECTED, Factors
from ucn_torch.solvers.core.limits import Multipliers
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.profile import TINY
from ucn_torch.solvers.core.starts import Shaping, emphasis

_COMMON, _COMMON_FADING = 0.7, 0.9
# Under the hardening bound with limits on each draw, a multiplier below this share of the mean
# keeps this share of itself in a round. With many near 0, overloads would move from BS to BS.
_LOW, _LOW_KEPT = 0.3, 0.985


def cluster_rzf(network: Network, shaping: Shaping, factors: Factors = UNCORRECTED) -> Tensor:
    """RZF for each user over its own cluster, with regulariser K / B.

    BSs below their limit are mostly left there: scaling them apart would spoil the nulls.
    """
    links, profile = network.links, network.profile()
    factor, protection, power = emphasis(network, shaping, factors)
    regulariser = factor * (protection.sum(1) / profile.stations)[:, None]
    quadratic = Quadratic(protection, protection, protection.to(network.conj_channels.dtype))
    penalty = network.penalty(protection).plus(regulariser[..., None])
    directions = cluster_blocks(network).prepare(quadratic, None)(penalty).position()
    amplitude = inverse_sqrt(network.ties.steady(links.user_power(directions))) * power.sqrt()
    position = scale(directions, links.of_users(amplitude))
    loads = network.ties.steady(network.limits.loads(links, position)).amax(2).clamp_min(TINY)
    mean = loads.sum(1, keepdim=True) / profile.stations[:, None]
    cut = torch.maximum(loads, loads.amax(1, keepdim=True) ** 0.7 * mean**0.3).rsqrt()
    position = links.scale(position, cut)
    return shrink_together(network, position, _COMMON) if clips_draws(network) else position


def clips_draws(network: Network) -> bool:
    """Whether limits hold on each draw under the hardening bound, where clipping is costly."""
    return network.ties.hardening and not network.limits.is_shared


def first_multipliers(network: Network, point: Point, price: Tensor) -> Multipliers:
    """Share the multipliers' sum among the limits, with more for the busier BSs."""
    used = network.limits.mean(network.links.inner(point.position, point.position))[..., None]
    busy = (used / used.mean(1, keepdim=True).clamp_min(TINY)).clamp(1e-3, 1e3) ** 0.3
    return Multipliers.at(network.typical_multiplier(price) * busy * network.limits.shares())


def minimise_over_clusters(
    network: Network, point: Point, quadratic: Quadratic, multipliers: Multipliers, rounds: int
) -> tuple[Tensor, Multipliers]:
    """Return the minimiser after `rounds` of the search for the multipliers, and their next values.

    It may still pass some limits by a little.
    """
    if network.ties.hardening:
        minimise = _hardened(network, quadratic)
    else:
        minimise = cluster_blocks(network).prepare(quadratic, point)
    penalty, typical = network.penalty(quadratic.price), network.typical_multiplier(quadratic.price)
    for _ in range(rounds):
        found = minimise(penalty.plus(network.limits.diagonal(multipliers.values)))
        last, multipliers = (
            multipliers,
            multipliers.after(network.limits.mean(found.loads), typical),
        )
        if clips_draws(network):
            lowest = torch.minimum(
                _LOW * typical * network.limits.shares(), _LOW_KEPT * last.values
            )
            multipliers = multipliers._replace(values=torch.maximum(multipliers.values, lowest))
    return found.position(), multipliers


def _hardened(network: Network, quadratic: Quadratic) -> Minimise:
    """Under the hardening bound, `own` is the curvature along a stream's mean gain alone.

    Its variation has the full price. So each entry's precoder is `M^-1 u`, with that price in M,
    times one length for all entries.
    """
    links, price, users = network.links, quadratic.price, network.weights.shape[1]
    relief, pull = (
        values.unflatten(1, (users, -1)).sum(2)
        for values in (price - quadratic.own, quadratic.pull)
    )
    unit = network.receiver_weights(torch.ones_like(network.weights)).to(pull.dtype)
    directions = cluster_blocks(network).prepare(Quadratic(price, price, unit), None)

    def minimise(penalty: Penalty) -> Minimiser:
        direction = directions(penalty).position()
        gain = network.ties.mean(links.per_user(inner(direction, network.own_channels())))
        length = pull / (1 - relief * gain).clamp_min(64 * torch.finfo(gain.dtype).eps)
        position = direction * links.of_users(length)[..., None]
        return Minimiser(network.limits.loads(links, position), lambda: position)

    return minimise


def common_share(index: int) -> float:
    """Return `shrink_together`'s share in a step: it fades as the multipliers settle."""
    return _COMMON * _COMMON_FADING**index


def shrink_together(network: Network, position: Tensor, share: Tensor | float) -> Tensor:
    """Bring `position` within the limits. All BSs shrink by this `share` of the worst excess.

    Shrinking all alike keeps the nulls between BSs, but wastes power. Under the hardening bound
    all draws shrink alike too, which keeps the gains steady.
    """
    links = network.links
    worst = network.limits.loads(links, position).flatten(1).amax(1, keepdim=True).clamp_min(1)
    if network.ties.hardening:
        worst = network.ties.to_entries(worst.view(-1, network.ties.groups).amax(1, keepdim=True))
    return network.limits.clip(links, scale(position, worst ** (-share / 2)))
