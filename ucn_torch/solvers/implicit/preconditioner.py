"""The inverse of the curvature mass, as the preconditioner of the implicit backward pass.

    M_t = sum_k c_k u_k^H u_k + D - sum_{k of t's user} excess_k u_k^H u_k

Streams that share the first two terms form a block, with one matrix. The last term is applied by
the Woodbury identity; under the hardening bound it acts on the mean over the samples. Unlike the
solvers, this divides any vector by M, and couples the power limits through it. The inverses are
explicit, which needs double precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.memory import require_memory
from ucn_torch._support.tensors import energy, inverse_sqrt, scale
from ucn_torch.solvers.core.cluster_blocks import cooperates_fully
from ucn_torch.solvers.core.csi_error import Penalty
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.products import (
    antenna_gram,
    hermitian_inverse,
    regularised_cholesky,
    user_gram,
    widened,
)

# The curvature along a user's own channel is at most this share of its signal's price.
_OWN = 0.4
# A stream with less of the mean stream's power is off, and stays off.
_OFF = 1e-10


class Blocks(NamedTuple):
    """G blocks, each with S BSs and T streams, padded with links that do not serve.

    Attributes:
        stations: `[N or 1, G, S]`.
        streams: `[N or 1, G, T]`.
        overlapping: whether a BS may be in several blocks. If not, the BSs are in order.
    """

    stations: Tensor
    streams: Tensor
    overlapping: bool = False


class Coupling(NamedTuple):
    """For C sets of BSs that no block joins, and P parts of a BS: itself, or its antennas.

    Attributes:
        matrix: within each entry of the network, `[N, C, B / C, P, B / C, P]`.
        shared: under the hardening bound, O of a further term `O^T mean(O .)` between the entries,
            `[N, C, rank, B / C, P]`.
    """

    matrix: Tensor
    shared: Tensor | None


def station_blocks(network: Network, chosen: Tensor | None) -> Blocks:
    """A block for each BS, with the streams that it serves."""
    order = network.serving.to(torch.uint8).argsort(dim=2, descending=True, stable=True)
    stations = torch.arange(order.shape[1], device=order.device)
    return Blocks(stations[None, :, None], order[..., : max(network.links.widths)])


def user_blocks(network: Network, chosen: Tensor | None) -> Blocks:
    """A block for each user's cluster, or one for all. It fits the `chosen` instances."""
    serving = network.serving[..., :: network.streams]
    _, size, users = serving.shape
    streams = torch.arange(users * network.streams, device=serving.device)
    if has_values(serving):
        part = slice(None) if chosen is None else chosen
        if cooperates_fully(network)[part].all():
            return Blocks(
                torch.arange(size, device=serving.device)[None, None], streams[None, None]
            )
        size = max(int(serving[part].sum(1).amax()), 1)
    order = serving.mT.to(torch.uint8).argsort(dim=2, descending=True, stable=True)
    return Blocks(order[..., :size], streams.view(1, users, -1), overlapping=True)


class InverseMass:
    """`M^-1` at a point of single-antenna users. Inside, link vectors are `[N, G, T, S M]`.

    Args:
        penalty: D. Its diagonal has one entry for each antenna if antennas have limits.
    """

    def __init__(self, network: Network, point: Point, blocks: Blocks, penalty: Penalty) -> None:
        links, (batch, stations, streams) = network.links, network.serving.shape
        receivers, antennas = network.conj_channels.shape[2:]
        instance = torch.arange(batch, device=point.position.device)[:, None, None]
        self._ties = ties = network.ties
        self._blocks, self._by_antenna = blocks, penalty.diagonal.shape[2] > 1
        self._stations, self._members = stations, blocks.stations + stations * instance
        count, size = blocks.stations.shape[1:]
        width = size * antennas
        low_rank = width > 2 * receivers and penalty.matrix is None and not self._by_antenna
        own_rows = blocks.streams.shape[2] * network.streams * ties.group_size
        entries = batch * count * width * (3 * (receivers + own_rows) + (not low_rank) * 5 * width)
        require_memory(16 * entries, "the implicit backward pass")

        sent = links.user_power(point.position)
        moving = sent > _OFF * sent.mean(1, keepdim=True)
        rows = self._members[:, :, None] * streams + blocks.streams[..., None]
        slots = torch.arange(links.users.numel(), device=rows.device)
        slots = rows.new_zeros(network.serving.numel()).index_copy(0, links.dense_rows(), slots)
        self._slots, self._used = slots[rows], (network.serving & moving[:, None]).flatten()[rows]
        served = network.serving.flatten()[rows].any(2)
        channels = scale(widened(self._of_members(network.conj_channels)), served)
        channels = channels.transpose(2, 3).flatten(3)

        prices = network.prices(point)
        price = widened(prices.interference)
        diagonal = widened(self._of_members(penalty.diagonal)).expand(-1, -1, -1, antennas)
        self._inverse: _Dense | _LowRank
        if low_rank:
            self._inverse = _LowRank(scale(channels, price[:, None].sqrt()), diagonal.flatten(2))
        else:
            gram = antenna_gram(channels, price[:, None])
            if penalty.matrix is not None:
                by_station = gram.unflatten(3, (size, -1)).unflatten(2, (size, -1))
                by_station.diagonal(dim1=2, dim2=4).add_(
                    self._of_members(penalty.matrix).movedim(2, 4)
                )
            self._inverse = _Dense(hermitian_inverse(gram, diagonal.flatten(2)))

        own = _OWN * prices.signal + network.own_curvature(point, prices.signal)
        excess = (price - own).clamp_min(0)[:, None]
        if ties.hardening:
            channels = scale(channels, excess).unflatten(2, (streams, -1)).sum(3)
            channels = scale(channels, inverse_sqrt(excess.unflatten(2, (streams, -1)).sum(3)))
        else:
            channels = scale(channels, excess.sqrt())
        # The receivers of each stream's user, [N, G, T, R, S M].
        users = (blocks.streams // network.streams).expand(batch, -1, -1)
        channels = channels.unflatten(2, (streams // network.streams, -1))
        channels = channels[instance, torch.arange(count, device=users.device)[:, None], users]
        divided = self._inverse.divide(channels.flatten(2, 3)).view(channels.shape)
        self._relief = _root_of_inverse(-ties.steady(divided @ channels.mH), divided)

    def divide(self, vector: Tensor) -> Tensor:
        """Return `vector M^-1`."""
        rows = self._gather(vector)
        overlap = (rows[..., None, :] * self._relief.conj()).sum(4, keepdim=True)
        rows = self._inverse.divide(rows) + (self._ties.steady(overlap) * self._relief).sum(3)
        rows = scale(rows.to(vector.dtype).view(*self._slots.shape, -1), self._used)
        result = torch.zeros_like(vector).flatten(0, 1)
        return result.index_add_(0, self._slots.flatten(), rows.flatten(0, 3)).view(vector.shape)

    def coupling(self, position: Tensor) -> Coupling:
        """Return `Re <x_i, x_j M^-1>` for the parts x_i of `position` that each BS sends."""
        rows, size = self._gather(position), self._slots.shape[3]
        parts = rows.shape[3] if self._by_antenna else size
        overlap = (rows[..., None, :].conj() * self._relief).unflatten(4, (parts, -1)).sum(5)
        overlap = torch.cat([overlap.real, overlap.imag], 3).flatten(2, 3)
        matrix, shared = self._inverse.coupling(rows, parts), None
        if self._ties.hardening:
            shared = overlap.unflatten(3, (size, -1))
        else:
            matrix = matrix + overlap.mT @ overlap
        matrix = matrix.unflatten(3, (size, -1)).unflatten(2, (size, -1))
        return (
            self._joined(matrix, shared) if self._blocks.overlapping else Coupling(matrix, shared)
        )

    def _joined(self, matrix: Tensor, shared: Tensor | None) -> Coupling:
        """Add the blocks up over all BSs."""
        batch, stations, each = len(matrix), self._stations, matrix.shape[3]
        require_memory(32 * batch * (stations * (each + 1)) ** 2, "the implicit backward pass")
        pairs = self._members[..., None] * stations + self._blocks.stations[:, :, None]
        total = matrix.new_zeros(batch * stations**2, each, each)
        total.index_add_(0, pairs.flatten(), matrix.transpose(3, 4).flatten(0, 3))
        if shared is not None:
            members = self._blocks.stations[:, :, None, :, None].expand_as(shared)
            spread = shared.new_zeros(*shared.shape[:3], stations, each)
            shared = spread.scatter_(3, members, shared).flatten(1, 2)[:, None]
        total = total.view(batch, 1, stations, stations, each, each)
        return Coupling(total.transpose(3, 4), shared)

    def _of_members(self, values: Tensor) -> Tensor:
        """Turn `[N, B, ...]` into `[N, G, S, ...]`."""
        return values.flatten(0, 1)[self._members]

    def _gather(self, vector: Tensor) -> Tensor:
        return widened(scale(vector.flatten(0, 1)[self._slots], self._used)).flatten(3)


class _Dense:
    """The inverse as a matrix of antennas by antennas."""

    def __init__(self, inverse: Tensor) -> None:
        self._inverse = inverse

    def divide(self, rows: Tensor) -> Tensor:
        return rows @ self._inverse

    def coupling(self, rows: Tensor, parts: int) -> Tensor:
        products = (self._inverse * (rows.mT @ rows.conj())).real
        return products.unflatten(3, (parts, -1)).unflatten(2, (parts, -1)).sum((3, 5))


class _LowRank:
    """For far more antennas than users: `(diag(d) + U^H U)^-1 = diag(1 / d) - Z^H Z`."""

    def __init__(self, channels: Tensor, diagonal: Tensor) -> None:
        self._inverse = diagonal.reciprocal()[:, :, None]
        gram = user_gram(channels * self._inverse.sqrt())
        self._root = _root_of_inverse(gram, channels * self._inverse)

    def divide(self, rows: Tensor) -> Tensor:
        return rows * self._inverse - (rows @ self._root.mH) @ self._root

    def coupling(self, rows: Tensor, parts: int) -> Tensor:
        plain = energy((rows * self._inverse.sqrt()).unflatten(3, (parts, -1))).sum(2)
        rows, root = (z.unflatten(3, (parts, -1)).transpose(2, 3) for z in (rows, self._root))
        overlap = (rows @ root.mH).flatten(3)
        return plain.diag_embed() - (overlap @ overlap.mH).real


def _root_of_inverse(gram: Tensor, rows: Tensor) -> Tensor:
    """Return Z with `Z^H Z = rows^H (I + gram)^-1 rows`."""
    if gram.shape[-1] == 1:
        return rows * (1 + gram.real).clamp_min(torch.finfo(gram.dtype).eps).rsqrt()
    return torch.linalg.solve_triangular(regularised_cholesky(gram, 1.0).mH, rows, upper=False)
