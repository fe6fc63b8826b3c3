"""The serving links of a group of BSs, packed so that little work is spent on the other links."""

import copy
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import as_pairs, energy, inverse_sqrt, scale
from ucn_torch.solvers.core.products import divide, whiten
from ucn_torch.solvers.core.station_links import Packing, Slots, StationLinks, add_rows
from ucn_torch.solvers.kernels import operator

# From this many antennas and coefficients a BS, a product per BS beats a padded one on a CPU.
_SEPARATE_ANTENNAS, _SEPARATE_COEFFICIENTS = 16, 4096
# Adding a link's row to the effective channel costs as much as a product over this many antennas.
_ANTENNAS_PER_ROW = 30


@operator
def packing_for(widths: list[int], users: int, receivers: int, antennas: int, is_cpu: bool) -> str:
    """Return the layout that suits BSs with these numbers of links: dense, padded or ragged."""
    if min(widths) == users or antennas * users <= _ANTENNAS_PER_ROW * max(widths):
        return "dense"
    large = antennas >= _SEPARATE_ANTENNAS and receivers * antennas >= _SEPARATE_COEFFICIENTS
    return "ragged" if large and is_cpu else "padded"


class Links:
    """The links of G BSs in N instances. A link vector, such as a precoder, is `[N, L, M]`.

    Each BS owns a run of the L slots, at least as wide as it has users in its fullest instance.
    Spare slots point at users that the BS does not serve, and link vectors are zero there.
    Each stream may have several receivers of its own, g, which lie side by side.

    Attributes:
        conj_channels: the conjugate channels to all receivers, `[N, G, K, M]`.
        users: the user of each slot, `[N, L]`. With several streams a user, each counts as one.
        user_count: how many such users there are.
        active: 1 for a serving link and 0 for a spare slot, `[N, L]`.
        stations: the BS of each slot, `[L]`.
    """

    def __init__(
        self,
        conj_channels: Tensor,
        users: Tensor,
        user_count: int,
        active: Tensor,
        widths: list[int],
        padded: bool,
    ) -> None:
        self.users, self.user_count, self.active = users, user_count, active
        self.widths, self._padded, self._even = widths, padded, min(widths) == max(widths)
        device, slots = users.device, users.shape[1]
        instances = torch.arange(len(users), device=device)[:, None]
        self._rows = users + user_count * instances
        self._flat_rows = self._rows.flatten()
        if self._even:
            self.stations = torch.arange(slots, device=device) // widths[0]
        else:
            ends = torch.tensor(list(accumulate(widths)), device=device)
            self.stations = torch.bucketize(torch.arange(slots, device=device), ends, right=True)
        stations = len(widths) * instances + self.stations
        self._dense_rows = (stations * user_count + users).flatten()
        self._remembered: dict[str, Any] = {}
        self._set_channels(conj_channels)

    def _set_channels(self, conj_channels: Tensor) -> None:
        self.conj_channels = conj_channels.contiguous()
        self._by_station: list[StationLinks] | None = None
        self._packing: Packing | None = None

    @staticmethod
    def of(conj_channels: Tensor, serving: Tensor, streams: int = 1) -> "Links":
        """Pack the links of the bool mask `serving`, `[N, B, K]`, in the way that suits them.

        Each BS gets a multiple of `streams` slots, if users come in runs of that many.
        """
        batch, stations, users = serving.shape
        receivers, antennas = conj_channels.shape[2:]
        dtype = conj_channels.real.dtype
        counts, served = [users] * stations, -1
        if has_values(serving):
            loads = serving.sum(2)
            *counts, served = torch.cat(
                [loads.amax(0).clamp_min(streams), loads.sum()[None]]
            ).tolist()
        layout = packing_for(counts, users, receivers, antennas, conj_channels.is_cpu)
        if layout == "dense":
            order = torch.arange(users, device=serving.device).repeat(batch, stations)
            active, widths = serving.flatten(1).to(dtype), [users] * stations
            return DenseLinks(conj_channels, order, users, active, widths, served != active.numel())
        mask, order = serving.to(torch.uint8).sort(dim=2, descending=True, stable=True)
        if layout == "ragged":
            kept = torch.arange(users, device=order.device) < order.new_tensor(counts)[:, None]
            kind, widths, order, mask = RaggedLinks, counts, order[:, kept], mask[:, kept]
        else:
            kind, widths = Links, [max(counts)] * stations  # type: ignore[assignment]
            order, mask = order[..., : widths[0]].flatten(1), mask[..., : widths[0]].flatten(1)
        return kind(conj_channels, order, users, mask.to(dtype), widths, served != mask.numel())

    def through(self, conj_channels: Tensor) -> "Links":
        """Return the same links with other channels."""
        links = copy.copy(self)
        links._set_channels(conj_channels)
        return links

    def remembered(self, name: str, make: Callable[[], Any]) -> Any:
        """Return what is made once for these links, whatever their channels. It has no gradient."""
        if name not in self._remembered:
            self._remembered[name] = make()
        return self._remembered[name]

    @property
    def packing(self) -> Packing:
        if self._packing is None:
            arrays = (z.numpy(force=True) for z in (self.conj_channels, self._served()))
            self._packing = Packing(next(arrays), next(arrays), tuple(self.widths), 0)
        return self._packing

    def _served(self) -> Tensor:
        """Return each slot's user, and -1 for a spare slot, contiguous `[N, L]`."""
        return self.remembered(
            "served", lambda: torch.where(self.active > 0, self.users, -1).contiguous()
        )

    def by_station(self) -> list[StationLinks]:
        """Split into one group per BS."""
        if self._by_station is None:
            slots = self.remembered("slots by BS", self._slots_by_station)
            # The first user may need no gradient, where a later one does.
            with torch.set_grad_enabled(self.conj_channels.requires_grad):
                parts = enumerate(zip(self.conj_channels.unbind(1), slots, strict=True))
            self._by_station = [
                StationLinks(self.conj_channels, index, *part) for index, part in parts
            ]
        return self._by_station

    def _slots_by_station(self) -> list[Slots]:
        own = self._rows * self.user_count + self.users
        served, active = self._served(), self.active[..., None]
        parts = zip(*map(self.split, (self._rows, own, served, active)), strict=True)
        return [
            Slots(rows.flatten(), own.flatten(), users.contiguous(), mask if self._padded else None)
            for rows, own, users, mask in parts
        ]

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        return (values,) if len(self.widths) == 1 else values.split_with_sizes(self.widths, 1)

    def total(self, values: Tensor) -> Tensor:
        """Sum `[N, L, ...]` over each BS's links, giving `[N, G, ...]`."""
        if self._even:
            return values.unflatten(1, (len(self.widths), self.widths[0])).sum(2)
        totals = values.new_zeros(values.shape[0], len(self.widths), *values.shape[2:])
        stations = self.stations.view(1, -1, *[1] * (values.ndim - 2))
        return totals.scatter_add_(1, stations.expand_as(values), values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each link its BS's entry of `[N, G, ...]`, in a shape that broadcasts to it."""
        if len(self.widths) == 1:
            return values
        stations = self.stations.view(1, -1, *[1] * (values.ndim - 2))
        return values.gather(1, stations.expand(len(values), -1, *values.shape[2:]))

    @operator
    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """Return Re<a, b> for each BS, `[N, G]`."""
        return self.dot(as_pairs(a), as_pairs(b)).squeeze(2)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """`inner` for link vectors viewed as real `[N, L, 2M]`, giving `[N, G, 1]`."""
        if self._even:
            return (a * b).reshape(len(a), len(self.widths), -1).sum(2, keepdim=True)
        return self.total((a * b).sum(2)).unsqueeze(2)

    @operator
    def user_power(self, position: Tensor) -> Tensor:
        """Return each stream's squared norm over its cluster, `[N, K]`."""
        return self.per_user(energy(position))

    def scale(self, vector: Tensor, factors: Tensor) -> Tensor:
        """Multiply each BS's links by its entry of `[N, G]`, or each antenna's by `[N, G, M]`."""
        if not self._even:
            return scale(vector, self.spread(factors))
        by_station = vector.unflatten(1, (len(self.widths), self.widths[0]))
        return scale(by_station, factors.unsqueeze(2)).flatten(1, 2)

    @operator
    def times(self, vector: Tensor, matrices: Tensor) -> Tensor:
        """Multiply each link's row by its BS's entry of `[N, G, M, M]`."""
        return self._by_matrices(torch.matmul, vector, matrices)

    @operator
    def whitened(self, vector: Tensor, factors: Tensor) -> Tensor:
        """`whiten` each link's rows, `[N, L g, M]`, by its BS's Cholesky factor."""
        return self._by_matrices(whiten, vector, factors)

    @operator
    def divided(self, vector: Tensor, factors: Tensor) -> Tensor:
        """The same for `divide`."""
        return self._by_matrices(divide, vector, factors)

    def _by_matrices(
        self, apply: Callable[[Tensor, Tensor], Tensor], vector: Tensor, matrices: Tensor
    ) -> Tensor:
        if self._even:
            return apply(vector.unflatten(1, (len(self.widths), -1)), matrices).flatten(1, 2)
        group = vector.shape[1] // self.users.shape[1]
        parts = vector.split_with_sizes([group * width for width in self.widths], 1)
        return joined(list(map(apply, parts, matrices.unbind(1))))

    def within_limits(self, position: Tensor, full_power: bool) -> Tensor:
        """Scale each BS down to its limit, or with `full_power` up to it too."""
        power = self.inner(position, position)
        return self.scale(
            position, inverse_sqrt(power) if full_power else power.clamp_min(1).rsqrt()
        )

    def of_users(self, values: Tensor) -> Tensor:
        """Give each link its user's entry of `[N, K, ...]`."""
        rows = values.flatten(0, 1).index_select(0, self._flat_rows)
        return rows.view(self.users.shape + values.shape[2:])

    def of_receivers(self, values: Tensor) -> Tensor:
        """Give each link its own receivers' entries of `[N, K g, ...]`, as `[N, L, g, ...]`."""
        return self.of_users(values.unflatten(1, (self.user_count, -1)))

    def per_user(self, values: Tensor) -> Tensor:
        """Sum `[N, L]` over each user's links, giving `[N, K]`."""
        return values.new_zeros(values.shape[0], self.user_count).scatter_add(1, self.users, values)

    def pack(self, dense: Tensor) -> Tensor:
        """Turn `[N, G, K, M]` into a link vector."""
        packed = dense.flatten(0, 2).index_select(0, self._dense_rows)
        return self.without_spares(packed.unflatten(0, self.users.shape))

    def unpack(self, packed: Tensor) -> Tensor:
        """Turn a link vector into `[N, G, K, M]`, zero off the serving links."""
        shape = (len(packed), len(self.widths), self.user_count, packed.shape[2])
        dense = packed.new_zeros(shape).flatten(0, 2)
        return dense.index_copy_(0, self._dense_rows, packed.flatten(0, 1)).view(shape)

    def dense_rows(self) -> Tensor:
        """Each slot's index into the flattened `[N, G, K]`."""
        return self._dense_rows

    def without_spares(self, vector: Tensor) -> Tensor:
        return scale(vector, self.active) if self._padded else vector

    @operator
    def effective_channel(self, position: Tensor) -> Tensor:
        """Return the gain from stream t to receiver k, `[N, t, k]`."""
        batch, _, receivers, _ = self.conj_channels.shape
        effective = self.conj_channels.new_zeros(batch, self.user_count, receivers)
        self._add_effective(position, effective)
        return effective

    @operator
    def combine(self, coefficients: Tensor) -> Tensor:
        """The adjoint of `effective_channel`, for coefficients `[N, t, k]`."""
        return self._combine(coefficients)

    def _add_effective(self, position: Tensor, effective: Tensor) -> None:
        added = position.unflatten(1, (len(self.widths), -1)) @ self.conj_channels.mH
        add_rows(effective, self._flat_rows, added)

    def _combine(self, coefficients: Tensor) -> Tensor:
        rows = self.of_users(coefficients).unflatten(1, (len(self.widths), -1))
        return self.without_spares((rows @ self.conj_channels).flatten(1, 2))


class RaggedLinks(Links):
    """For a CPU: each BS has just the slots that it needs, and a product of its own."""

    def _add_effective(self, position: Tensor, effective: Tensor) -> None:
        for station, part in zip(self.by_station(), self.split(position), strict=True):
            station.add_effective(part, effective)

    def _combine(self, coefficients: Tensor) -> Tensor:
        # Taking a BS's rows just before its product keeps them in the cache.
        return joined([part.summed(part.of_users(coefficients)) for part in self.by_station()])


class DenseLinks(Links):
    """For small arrays or full cooperation: a slot for every user, and one product for all."""

    def _set_channels(self, conj_channels: Tensor) -> None:
        super()._set_channels(conj_channels)
        self._stacked = conj_channels.transpose(1, 2).flatten(2)

    def per_user(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.user_count)).sum(1)

    def pack(self, dense: Tensor) -> Tensor:
        return self.without_spares(dense.flatten(1, 2))

    def unpack(self, packed: Tensor) -> Tensor:
        return packed.unflatten(1, (-1, self.user_count))

    def effective_channel(self, position: Tensor) -> Tensor:
        return torch.bmm(self.unpack(position).transpose(1, 2).flatten(2), self._stacked.mH)

    def combine(self, coefficients: Tensor) -> Tensor:
        stacked = torch.bmm(coefficients, self._stacked)
        return self.pack(stacked.unflatten(2, (len(self.widths), -1)).transpose(1, 2))


@operator
def received_powers(effective: Tensor) -> tuple[Tensor, Tensor]:
    """Return each receiver's power from its own stream, and from all others, each `[N, K g]`."""
    streams = effective.shape[1]
    gains = as_pairs(effective).square()
    own = gains.unflatten(2, (streams, -1, 2)).diagonal(dim1=1, dim2=2)
    signal = own.sum(2).mT.flatten(1)
    # Subtracting the signal from the total would cancel at high SINR.
    own.zero_()
    return signal, torch.add(*gains.sum(1).unflatten(1, (-1, 2)).unbind(2))


def joined(parts: list[Tensor]) -> Tensor:
    """Join the link vectors of several BSs."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
