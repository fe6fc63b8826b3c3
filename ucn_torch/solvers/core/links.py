"""The serving links of a group of BSs, packed so that little work is spent on the other links."""

from collections.abc import Callable
from itertools import accumulate

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import as_pairs, inverse_sqrt, scale

# From this many antennas and coefficients a BS, a product per BS beats a padded one on a CPU.
_SEPARATE_ANTENNAS, _SEPARATE_COEFFICIENTS = 16, 4096
# Adding a link's row to what users hear costs as much as a product over this many antennas.
_ANTENNAS_PER_ROW = 30


class Links:
    """The links of G BSs in N instances. A link vector, such as a precoder, is `[N, L, M]`.

    Each BS owns a run of the L slots, at least as wide as it has users in its fullest instance.
    Spare slots point at users that the BS does not serve, and link vectors are zero there.
    This class takes one padded product for all BSs; its subclasses suit other shapes.

    Attributes:
        conj_channels: the conjugate channels to all receive antennas, `[N, G, K, M]`.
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
        self.conj_channels, self.users, self.user_count = conj_channels, users, user_count
        self.active, self.widths, self._padded = active, widths, padded
        self._even = min(widths) == max(widths)
        device, slots = users.device, users.shape[1]
        self._rows = users
        if len(users) > 1:
            self._rows = users + user_count * torch.arange(len(users), device=device)[:, None]
        self._flat_rows = self._rows.flatten()
        if self._even:
            self.stations = torch.arange(slots, device=device) // widths[0]
        else:
            ends = torch.tensor(list(accumulate(widths)), device=device)
            self.stations = torch.bucketize(torch.arange(slots, device=device), ends, right=True)
        self._prepare()

    def _prepare(self) -> None:
        """Lay the channels out for this class's products."""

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
        width = max(counts)
        if min(counts) == users or antennas * users <= _ANTENNAS_PER_ROW * width:
            order = torch.arange(users, device=serving.device).repeat(batch, stations)
            active, widths = serving.flatten(1).to(dtype), [users] * stations
            return DenseLinks(conj_channels, order, users, active, widths, served != active.numel())
        mask, order = serving.to(torch.uint8).sort(dim=2, descending=True, stable=True)
        large = antennas >= _SEPARATE_ANTENNAS and receivers * antennas >= _SEPARATE_COEFFICIENTS
        if large and conj_channels.is_cpu:
            kept = torch.arange(users) < torch.tensor(counts)[:, None]
            kind, widths, order, mask = SeparateLinks, counts, order[:, kept], mask[:, kept]
        else:
            kind, widths = Links, [width] * stations  # type: ignore[assignment]
            order, mask = order[..., :width].flatten(1), mask[..., :width].flatten(1)
        return kind(conj_channels, order, users, mask.to(dtype), widths, served != mask.numel())

    def through(self, conj_channels: Tensor) -> "Links":
        """Return the same links with other channels."""
        slots = self.users, self.user_count, self.active, self.widths, self._padded
        return type(self)(conj_channels, *slots)

    def by_station(self) -> list["StationLinks"]:
        """Split into one group per BS."""
        parts = self.conj_channels.unbind(1), self.split(self._rows), self.split(self.active)
        return [
            StationLinks(channels, rows.flatten(), active[..., None] if self._padded else None)
            for channels, rows, active in zip(*parts, strict=True)
        ]

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        return (values,) if len(self.widths) == 1 else values.split_with_sizes(self.widths, 1)

    def total(self, values: Tensor) -> Tensor:
        """Sum `[N, L, ...]` over each BS's links, giving `[N, G, ...]`."""
        if self._even:
            return values.unflatten(1, (len(self.widths), self.widths[0])).sum(2)
        totals = values.new_zeros(values.shape[0], len(self.widths), *values.shape[2:])
        return totals.index_add(1, self.stations, values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each link its BS's entry of `[N, G, ...]`, in a shape that broadcasts to it."""
        return values if len(self.widths) == 1 else values.index_select(1, self.stations)

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """Return Re<a, b> for each BS, `[N, G]`."""
        return self.dot(as_pairs(a), as_pairs(b)).squeeze(2)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """`inner` for link vectors viewed as real `[N, L, 2M]`, giving `[N, G, 1]`."""
        if self._even:
            return (a * b).reshape(len(a), len(self.widths), -1).sum(2, keepdim=True)
        return self.total((a * b).sum(2)).unsqueeze(2)

    def scale(self, vector: Tensor, factors: Tensor) -> Tensor:
        """Multiply each BS's links by its entry of `[N, G]`, or each antenna's by `[N, G, M]`."""
        if not self._even:
            return scale(vector, self.spread(factors))
        by_station = vector.unflatten(1, (len(self.widths), self.widths[0]))
        return scale(by_station, factors.unsqueeze(2)).flatten(1, 2)

    def by_matrices(
        self, apply: Callable[[Tensor, Tensor], Tensor], vector: Tensor, matrices: Tensor
    ) -> Tensor:
        """Return the link vector of `apply(rows, matrix)` for each BS's entry of `[N, G, M, M]`."""
        if self._even:
            return apply(vector.unflatten(1, (len(self.widths), -1)), matrices).flatten(1, 2)
        return joined(list(map(apply, self.split(vector), matrices.unbind(1))))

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

    def per_user(self, values: Tensor) -> Tensor:
        """Sum `[N, L]` over each user's links, giving `[N, K]`."""
        return values.new_zeros(values.shape[0], self.user_count).scatter_add(1, self.users, values)

    def pack(self, dense: Tensor) -> Tensor:
        """Turn `[N, G, K, M]` into a link vector."""
        packed = dense.flatten(0, 2).index_select(0, self.dense_rows())
        return self.without_spares(packed.unflatten(0, self.users.shape))

    def unpack(self, packed: Tensor) -> Tensor:
        """Turn a link vector into `[N, G, K, M]`, zero off the serving links."""
        shape = (len(packed), len(self.widths), self.user_count, packed.shape[2])
        dense = packed.new_zeros(shape).flatten(0, 2)
        return dense.index_copy_(0, self.dense_rows(), packed.flatten(0, 1)).view(shape)

    def dense_rows(self) -> Tensor:
        """Each slot's index into the flattened `[N, G, K]`."""
        first = len(self.widths) * torch.arange(len(self.users), device=self.users.device)[:, None]
        return ((first + self.stations) * self.user_count + self.users).flatten()

    def without_spares(self, vector: Tensor) -> Tensor:
        return scale(vector, self.active) if self._padded else vector

    def effective_channel(self, position: Tensor) -> Tensor:
        """Return stream t as receive antenna k hears it, `[N, t, k]`."""
        effective = self._silence()
        added = position.unflatten(1, (len(self.widths), -1)) @ self.conj_channels.mH
        _add_rows(effective, self._flat_rows, added)
        return effective

    def combine(self, coefficients: Tensor) -> Tensor:
        """The adjoint of `effective_channel`, for coefficients `[N, t, k]`."""
        rows = self.of_users(coefficients).unflatten(1, (len(self.widths), -1))
        return self.without_spares((rows @ self.conj_channels).flatten(1, 2))

    def _silence(self) -> Tensor:
        batch, _, receivers, _ = self.conj_channels.shape
        return self.conj_channels.new_zeros(batch, self.user_count, receivers)


class SeparateLinks(Links):
    """For large arrays on a CPU: no padding, and one product for each BS."""

    def _prepare(self) -> None:
        self._by_station = super().by_station()

    def by_station(self) -> list["StationLinks"]:
        return self._by_station

    def effective_channel(self, position: Tensor) -> Tensor:
        effective = self._silence()
        for station, part in zip(self._by_station, self.split(position), strict=True):
            station.add_effective(part, effective)
        return effective

    def combine(self, coefficients: Tensor) -> Tensor:
        # Taking a BS's rows just before its product keeps them in the cache.
        return joined([part.combine(part.of_users(coefficients)) for part in self._by_station])


class DenseLinks(Links):
    """For small arrays or full cooperation: a slot for every user, and one product for all."""

    def _prepare(self) -> None:
        self._stacked = self.conj_channels.transpose(1, 2).flatten(2)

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


class StationLinks:
    """The links of one BS, with the few operations that its turn in a sweep needs.

    Attributes:
        conj_channels: `[N, K, M]`.
    """

    def __init__(self, conj_channels: Tensor, rows: Tensor, active: Tensor | None) -> None:
        self.conj_channels, self._rows, self._active = conj_channels, rows, active
        self._adjoint = conj_channels.mH

    def of_users(self, effective: Tensor) -> Tensor:
        """Give each link its stream's row of `[N, t, k]`."""
        batch, _, receivers = effective.shape
        return (
            effective.reshape(-1, receivers).index_select(0, self._rows).view(batch, -1, receivers)
        )

    def combine(self, coefficients: Tensor) -> Tensor:
        """Return each link's sum of the channels times its row of `[N, L, K]`."""
        result = torch.bmm(coefficients, self.conj_channels)
        return result if self._active is None else result * self._active

    def add_effective(self, position: Tensor, effective: Tensor) -> None:
        """Add what this BS sends to `effective`, in place."""
        _add_rows(effective, self._rows, torch.bmm(position, self._adjoint))


def joined(parts: list[Tensor]) -> Tensor:
    """Join the link vectors of several BSs."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _add_rows(effective: Tensor, rows: Tensor, added: Tensor) -> None:
    # Adding rows is three times faster on real numbers.
    receivers = effective.shape[2]
    target = torch.view_as_real(effective.view(-1, receivers))
    target.index_add_(0, rows, torch.view_as_real(added.reshape(-1, receivers)))
