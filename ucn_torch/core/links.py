"""The serving links of a group of BSs, packed so that no work is spent on the other links."""

import torch
from torch import Tensor

from ucn_torch._checks import has_values
from ucn_torch._tensors import as_pairs, inverse_sqrt, scale

# From this many coefficients a BS, a product per BS beats one padded product on a CPU.
_SEPARATE_FROM = 4096


class Links:
    """The links of G BSs in N instances. A link vector, such as a precoder, is `[N, L, M]`.

    Each BS owns a run of the L slots, as wide as it has users in its fullest instance. Spare
    slots point at users that the BS does not serve, and link vectors are zero there.

    Attributes:
        beams: the conjugate channels to all users, `[N, G, K, M]`.
        users: the user of each slot, `[N, L]`.
        active: 1 for a serving link and 0 for a spare slot, `[N, L]`.
    """

    def __init__(self, beams: Tensor, users: Tensor, active: Tensor, widths: list[int]) -> None:
        batch, stations, user_count, _ = beams.shape
        self.beams, self.users, self.active, self.widths = beams, users, active, widths
        device = beams.device
        self._rows = (users + user_count * torch.arange(batch, device=device)[:, None]).flatten()
        self._separate = stations == 1 or _prefers_separate_products(beams)
        self._padded = not (has_values(active) and active.all())
        self._own_beams: Tensor | None = None
        self._parts: list[tuple[Tensor, Tensor]] = []
        if self._separate:
            rows = (part.flatten() for part in self.split(self._rows.view(users.shape)))
            self._parts = list(zip(rows, beams.unbind(1), strict=True))
        self._stations = torch.cat(
            [torch.full((width,), index, device=device) for index, width in enumerate(widths)]
        )

    @staticmethod
    def of(beams: Tensor, serving: Tensor) -> "Links":
        """Pack the links of the bool mask `serving`, `[N, B, K]`."""
        stations, users = serving.shape[1:]
        widths = [users] * stations
        if has_values(serving):
            counts = serving.sum(-1).amax(0).clamp_min(1).tolist()
            widths = counts if _prefers_separate_products(beams) else [max(counts)] * stations
        served, order = serving.to(torch.uint8).sort(dim=-1, descending=True, stable=True)

        def pack(values: Tensor) -> Tensor:
            return torch.cat([values[:, b, :width] for b, width in enumerate(widths)], 1)

        return Links(beams, pack(order), pack(served).to(beams.real.dtype), widths)

    def by_station(self) -> list["Links"]:
        """Split into one group per BS."""
        parts = self.beams.split(1, 1), self.split(self.users), self.split(self.active), self.widths
        return [Links(*part[:3], [part[3]]) for part in zip(*parts, strict=True)]

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        return (values,) if len(self.widths) == 1 else values.split_with_sizes(self.widths, 1)

    def total(self, values: Tensor) -> Tensor:
        """Sum `[N, L]` over each BS's links, giving `[N, G]`."""
        if len(set(self.widths)) == 1:
            return values.unflatten(1, (len(self.widths), self.widths[0])).sum(2)
        totals = values.new_zeros(values.shape[0], len(self.widths))
        return totals.index_add(1, self._stations, values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each link its BS's entry of `[N, G]`, in a shape that broadcasts to `[N, L]`."""
        return values if len(self.widths) == 1 else values.index_select(1, self._stations)

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """Return Re<a, b> for each BS, `[N, G]`."""
        return self.dot(as_pairs(a), as_pairs(b)).squeeze(2)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """`inner` for link vectors viewed as real `[N, L, 2M]`, giving `[N, G, 1]`."""
        if len(self.widths) == 1:
            return (a * b).sum((1, 2), keepdim=True)
        return self.total((a * b).sum(2)).unsqueeze(2)

    def within_limits(self, position: Tensor, full_power: bool) -> Tensor:
        """Scale each BS down to its limit, or with `full_power` up to it too."""
        power = self.inner(position, position)
        factor = inverse_sqrt(power) if full_power else power.clamp_min(1).rsqrt()
        return scale(position, self.spread(factor))

    def of_users(self, values: Tensor) -> Tensor:
        """Give each link its user's entry of `[N, K, ...]`."""
        rows = values.flatten(0, 1).index_select(0, self._rows)
        return rows.view(self.users.shape + values.shape[2:])

    def per_user(self, values: Tensor) -> Tensor:
        """Sum `[N, L]` over each user's links, giving `[N, K]`."""
        totals = values.new_zeros(values.shape[0], self.beams.shape[2])
        return totals.scatter_add(1, self.users, values)

    def own_beams(self) -> Tensor:
        """Return each link's own beam, as a link vector."""
        if self._own_beams is None:
            self._own_beams = self.pack(self.beams)
        return self._own_beams

    def pack(self, dense: Tensor) -> Tensor:
        """Turn `[N, G, K, M]` into a link vector."""
        packed = dense.flatten(0, 2).index_select(0, self.dense_rows())
        return self._without_spares(packed.unflatten(0, self.users.shape))

    def unpack(self, packed: Tensor) -> Tensor:
        """Turn a link vector into `[N, G, K, M]`, zero off the serving links."""
        dense = packed.new_zeros(self.beams.shape).flatten(0, 2)
        return dense.index_copy_(0, self.dense_rows(), packed.flatten(0, 1)).view(self.beams.shape)

    def dense_rows(self) -> Tensor:
        """Each slot's index into the flattened `[N, G, K]`."""
        batch, stations, users, _ = self.beams.shape
        first = stations * torch.arange(batch, device=self.users.device)[:, None]
        return ((first + self._stations) * users + self.users).flatten()

    def hear(self, position: Tensor, onto: Tensor | None = None) -> Tensor:
        """Return stream t as user k hears it, `[N, t, k]`; or add it to `onto`."""
        batch, stations, users, _ = self.beams.shape
        heard = self.beams.new_zeros(batch, users, users) if onto is None else onto
        # Adding rows is three times faster on real numbers.
        streams = torch.view_as_real(heard.view(-1, users))
        if self._separate:
            for (rows, beams), part in zip(self._parts, self.split(position), strict=True):
                added = torch.bmm(part, beams.mH).view(-1, users)
                streams.index_add_(0, rows, torch.view_as_real(added))
        else:
            added = (position.unflatten(1, (stations, -1)) @ self.beams.mH).reshape(-1, users)
            streams.index_add_(0, self._rows, torch.view_as_real(added))
        return heard

    def combine(self, coefficients: Tensor) -> Tensor:
        """Return each link's sum of its BS's beams times `[N, L, K]`."""
        if self._separate:
            pairs = zip(self.split(coefficients), self._parts, strict=True)
            result = joined(tuple(torch.bmm(part, beams) for part, (_, beams) in pairs))
        else:
            result = (coefficients.unflatten(1, (len(self.widths), -1)) @ self.beams).flatten(1, 2)
        return self._without_spares(result)

    def combine_streams(self, coefficients: Tensor) -> Tensor:
        """`combine` with each link's row of `[N, t, k]`: the adjoint of `hear`."""
        if not self._separate:
            return self.combine(self.of_users(coefficients))
        batch, users = coefficients.shape[:2]
        streams = coefficients.reshape(-1, users)
        # Taking a BS's rows just before its product keeps them in the cache.
        parts = (
            torch.bmm(streams.index_select(0, rows).view(batch, -1, users), beams)
            for rows, beams in self._parts
        )
        return self._without_spares(joined(tuple(parts)))

    def _without_spares(self, vector: Tensor) -> Tensor:
        return scale(vector, self.active) if self._padded else vector


def joined(parts: tuple[Tensor, ...]) -> Tensor:
    """Join the link vectors of several groups of BSs."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _prefers_separate_products(beams: Tensor) -> bool:
    large = beams.shape[2] * beams.shape[3] >= _SEPARATE_FROM
    return large and beams.is_cpu and not torch.compiler.is_compiling()
