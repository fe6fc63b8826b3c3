"""The directions of partial MMSE precoding, after Demir, Björnson and Sanguinetti (2021).

A group of BSs suppresses interference to a group of users: user t's direction over those BSs is

    u_t (sum_k (u_k^H u_k + R_k) + D)^-1

where u_k is user k's conjugate channel, R_k the covariance of its error, and D each BS's noise over
the uplink power. Directions are `[N, B, K, M]` in double precision, and zero off the clusters.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import as_pairs, from_pairs, scale
from ucn_torch.solvers.core.cluster_blocks import cooperates_fully
from ucn_torch.solvers.core.csi_error import CorrelatedErrors
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import (
    divide,
    regularised_cholesky,
    unwhiten,
    user_gram,
    whiten,
    widened,
)

# Users are solved in pieces of about this many channel coefficients: on a CPU, what a cache holds.
_PIECE, _PIECE_ON_CPU = 2**22, 2**17


def uplink_noise(network: Network, uplink_power: float | None) -> Tensor:
    """Return D, `[N, B]`, for an uplink power in watts.

    The default is the book's, half a BS's limit, unless the users' share of all limits is less.
    """
    limits = widened(network.amplitude).square()
    powered = limits > 0
    if uplink_power is not None:
        return torch.where(powered, limits / uplink_power, 1.0)
    shares = (2 * powered.sum(1, keepdim=True)).clamp_min(network.serving.shape[2])
    total = limits.sum(1, keepdim=True)
    return torch.where(powered, shares * limits / torch.where(total > 0, total, 1.0), 1.0)


def local_directions(network: Network, noise: Tensor) -> Tensor:
    """LP-MMSE: each BS alone, with the users that it serves. `noise` is D, `[N, B]`."""
    users, served = listed(network.serving)
    index = users[..., None].expand(-1, -1, -1, network.conj_channels.shape[3])
    rows = scale(widened(network.conj_channels.gather(2, index)), served)
    disturbance = _disturbance(network, noise, network.serving[:, :, None])
    found = _solve(rows[:, :, None], disturbance, slice(None))[:, :, 0]
    return found.new_zeros(network.conj_channels.shape).scatter(2, index, found)


def cluster_directions(network: Network, noise: Tensor) -> Tensor:
    """P-MMSE: each user's cluster, with all users that some BS of that cluster serves."""
    serving = network.serving
    if has_values(serving) and cooperates_fully(network).all():
        disturbance = _disturbance(network, noise, serving[:, :, None])[:, :, 0]
        return _solve(widened(network.conj_channels), disturbance, slice(None))
    count, stations, users, antennas = network.conj_channels.shape
    links = serving.to(noise.dtype)
    overlaps = links.mT @ links > 0
    members, is_member = listed(serving.mT)
    # Each user comes first among its neighbours.
    own = torch.eye(users, dtype=torch.uint8, device=serving.device)
    neighbours, is_neighbour = listed(overlaps, own)
    instance = torch.arange(count, device=serving.device)[:, None, None]
    disturbance = _disturbance(network, noise, overlaps[:, None])
    disturbance = disturbance[instance, members, own.argmax(1)[:, None]]
    # The last row is zero, and stands for the padding.
    channels = pad(widened(network.conj_channels).flatten(0, 2), (0, 0, 0, 1))
    first_row = (instance * stations + members) * users
    piece = _PIECE_ON_CPU if channels.is_cpu and has_values(channels) else _PIECE
    size = members.shape[2] * max(neighbours.shape[2], disturbance.shape[-1]) * antennas
    fields = first_row, is_member, neighbours, is_neighbour, disturbance
    pieces = []
    for first, member, neighbour, counts, matrices in zip(
        *(field.flatten(0, 1).split(max(piece // size, 1)) for field in fields), strict=True
    ):
        index = first[:, :, None] + neighbour[:, None]
        index = torch.where(member[:, :, None] & counts[:, None], index, len(channels) - 1)
        rows = channels.index_select(0, index.flatten()).unflatten(0, index.shape)
        pieces.append(_solve(rows, matrices, slice(1))[:, :, 0])
    found = torch.cat(pieces).unflatten(0, (count, users))
    index = members[..., None].expand_as(found)
    dense = found.new_zeros(count, users, stations, antennas).scatter(2, index, found)
    return dense.transpose(1, 2)


def listed(mask: Tensor, priority: Tensor | int = 0) -> tuple[Tensor, Tensor]:
    """List where each row of `mask` holds, padded to one length, and say which entries count."""
    length = int(mask.sum(2).amax().clamp_min(1)) if has_values(mask) else mask.shape[2]
    order = (mask.to(torch.uint8) + priority).argsort(dim=2, descending=True, stable=True)
    return order[..., :length], mask.gather(2, order[..., :length])


def _disturbance(network: Network, noise: Tensor, counted: Tensor) -> Tensor:
    """Return `D + sum_k R_k` for each group of users in bool `[N, B or 1, G, K]`.

    The result is `[N, B, G, M, M]`, or `[N, B, G, 1, 1]` for a multiple of the identity.
    """
    errors, noise = network.errors, widened(noise)[:, :, None, None, None]
    if errors is None:
        return noise.expand(-1, -1, counted.shape[2], -1, -1)
    values, counted = widened(errors.values), counted.to(noise.dtype)
    if not isinstance(errors, CorrelatedErrors):
        return noise + (counted @ values[..., None])[..., None]
    antennas = values.shape[-1]
    total = from_pairs(counted @ as_pairs(values.flatten(3))).unflatten(3, (antennas, antennas))
    total.diagonal(dim1=3, dim2=4).add_(noise[..., 0])
    return total


def _solve(rows: Tensor, disturbance: Tensor, wanted: slice) -> Tensor:
    """Return the `wanted` users' directions in groups of `[..., BSs, users, M]`."""
    if disturbance.is_complex():
        factor = regularised_cholesky(disturbance.clone(), 0.0)
        return unwhiten(_solve_white(whiten(rows, factor), wanted), factor)
    factor = disturbance.rsqrt()
    return _solve_white(rows * factor, wanted) * factor


def _solve_white(rows: Tensor, wanted: slice) -> Tensor:
    """The same where the disturbance is the identity, through the smaller Gram matrix."""
    stacked = rows.transpose(-3, -2).flatten(-2)
    users, antennas = stacked.shape[-2:]
    if antennas < users:
        found = divide(stacked[..., wanted, :], regularised_cholesky(user_gram(stacked.mH), 1.0))
    else:
        identity = torch.eye(users, dtype=rows.dtype, device=rows.device)[wanted]
        found = divide(identity, regularised_cholesky(user_gram(stacked), 1.0)) @ stacked
    return found.unflatten(-1, (rows.shape[-3], -1)).transpose(-3, -2)
