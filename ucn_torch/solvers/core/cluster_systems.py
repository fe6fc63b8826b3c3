"""One linear system for each user, over the antennas of its cluster."""

from collections.abc import Callable

import torch
from torch import Tensor

from ucn_torch._support.tensors import as_pairs, from_pairs, scale
from ucn_torch.solvers.core.links import Links
from ucn_torch.solvers.core.products import divide, lifted_cholesky, user_gram
from ucn_torch.solvers.kernels import operator


class Clusters:
    """Each user's serving BSs, its *members*, padded to `size`.

    Attributes:
        stations: each member's BS in the flattened `[N, B]`, or -1, `[N, K, size]`.
        slots: its link in the flattened `[N, L]`, or -1.
    """

    def __init__(self, links: Links, serving: Tensor, size: int) -> None:
        self.conj_channels, self.slot_count = links.conj_channels, links.users.shape[1]
        found = links.remembered(f"clusters of {size}", lambda: _members(links, serving, size))
        self.stations, self.slots, self._of_slots = found
        self.serving, self._links = serving, links
        self._channels: Tensor | None = None
        self._differentiable = torch.is_grad_enabled()

    def channels(self) -> Tensor:
        """Return the channels from each user's cluster to all receivers, `[N, t, antennas, k]`."""
        if self._channels is None:
            # The first caller may need no gradient, where a later one does.
            with torch.set_grad_enabled(self._differentiable):
                transposed = self.conj_channels.mT.flatten(0, 1).contiguous()
                self._channels = self._masked(transposed, self.stations).flatten(2, 3)
        return self._channels

    def of_stations(self, values: Tensor) -> Tensor:
        """Turn `[N, B, ...]` into `[N, K, size, ...]`. Missing members get any BS's entry."""
        return _rows(values.flatten(0, 1), self.stations)

    def of_links(self, vector: Tensor) -> Tensor:
        """Turn a link vector into `[N, K, size, M]`."""
        return self._masked(vector.flatten(0, 1), self.slots)

    def to_links(self, members: Tensor) -> Tensor:
        """The reverse."""
        return self._links.without_spares(_rows(members.flatten(0, 2), self._of_slots))

    def _masked(self, values: Tensor, index: Tensor) -> Tensor:
        return scale(_rows(values, index), (index >= 0).to(self._links.active.dtype))


@operator
def cluster_systems(
    clusters: Clusters, weights: Tensor, priced: Tensor, origin: Tensor | None, lift: float
) -> Callable[[Tensor, Tensor | None], Tensor]:
    """Return a function from a penalty D on each BS to the link vector of Newton's steps.

    With U the conjugate channels from user t's cluster to all receivers, its step from `origin` is

        x_t = origin_t - (priced_t U + origin_t D) (U^H diag(weights_t) U + D)^-1

    Args:
        weights: non-negative, `[N, t, k]`.
        priced: complex, `[N, t, k]`.
        origin: a link vector; None is zero.
        lift: as for `lifted_cholesky`.

    The function takes D as a diagonal `[N, B, M or 1]` and a matrix `[N, B, M, M]` or None.
    """
    channels = clusters.channels()
    gram = ((channels * weights[:, :, None]) @ channels.mH).mT
    shape = (*clusters.stations.shape, clusters.conj_channels.shape[3])
    slope = (channels @ priced[..., None]).view(shape)
    start = torch.zeros_like(slope) if origin is None else clusters.of_links(origin)

    def solve(diagonal: Tensor, blocks: Tensor | None) -> Tensor:
        matrix, diagonal = gram.clone(), clusters.of_stations(diagonal)
        gradient = torch.addcmul(slope, start, diagonal)
        if blocks is not None:
            blocks = clusters.of_stations(blocks)
            gradient = gradient + (start[..., None, :] @ blocks)[..., 0, :]
            by_member = matrix.unflatten(3, shape[2:]).unflatten(2, shape[2:])
            by_member.diagonal(dim1=2, dim2=4).add_(blocks.movedim(2, 4))
        factor = lifted_cholesky(matrix, diagonal.expand(shape).flatten(2), lift)
        move = divide(gradient.flatten(2)[:, :, None], factor)
        return clusters.to_links(start - move.reshape(shape))

    return solve


@operator
def cluster_grams(clusters: Clusters, rows: Tensor) -> Tensor:
    """Sum the `user_gram` of `rows`, `[N, B, k, M]`, over each cluster, giving `[N, t, k, k]`."""
    grams = clusters.serving.mT.to(rows.real.dtype) @ as_pairs(user_gram(rows).mT).flatten(2)
    return from_pairs(grams.unflatten(2, (rows.shape[2], -1))).mT


def _members(links: Links, serving: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each member's BS and slot, and each slot's member, `[N, L]`: any, for a spare one."""
    batch, stations, users = serving.shape
    device, active = serving.device, links.active > 0
    instance = torch.arange(batch, device=device)[:, None]
    rank = (serving.cumsum(1) - 1).clamp_min(0).flatten()[links.dense_rows()].view_as(active)
    of_slots = (links.users + users * instance) * size + rank

    def listed(values: Tensor) -> Tensor:
        missing = torch.full((batch * users * size,), -1, device=device)
        values = torch.where(active, values, -1).flatten()
        return missing.scatter_reduce(0, of_slots.flatten(), values, "amax").view(batch, users, -1)

    slots = torch.arange(active.numel(), device=device).view_as(active)
    return listed(links.stations + stations * instance), listed(slots), of_slots


def _rows(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.clamp_min(0).flatten()).unflatten(0, index.shape)
