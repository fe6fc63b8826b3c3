"""The links of one BS, and how the kernels read links."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch.solvers.kernels import operator


class Packing(NamedTuple):
    """The links of some BSs in a row, as a kernel reads them.

    Attributes:
        conj_channels: those of all BSs, as an array `[N, B, K, M]`.
        users: each slot's user, and -1 for a spare slot, as an array `[N, L]`.
        widths: each BS's number of slots.
        first: the first BS.
    """

    conj_channels: Any
    users: Any
    widths: tuple[int, ...]
    first: int


class Slots(NamedTuple):
    """One BS's slots.

    Attributes:
        rows: each one's stream in the flattened `[N, t]`.
        own: its own receivers in the flattened `[N, t, t]`.
        served: its user, or -1 for a spare slot, `[N, L]`.
        active: `[N, L, 1]`, or None where no slot is spare.
    """

    rows: Tensor
    own: Tensor
    served: Tensor
    active: Tensor | None


class StationLinks:
    """The links of one BS, with the few operations that its turn in a sweep needs.

    Attributes:
        conj_channels: `[N, K, M]`.
    """

    def __init__(
        self, all_channels: Tensor, index: int, conj_channels: Tensor, slots: Slots
    ) -> None:
        self.conj_channels, self._index, self._slots = conj_channels, index, slots
        self._all_channels = all_channels
        self._packing: Packing | None = None

    @property
    def packing(self) -> Packing:
        if self._packing is None:
            users, channels = self._slots.served.numpy(), self._all_channels.numpy(force=True)
            self._packing = Packing(channels, users, users.shape[1:], self._index)
        return self._packing

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        return values

    def of_users(self, effective: Tensor) -> Tensor:
        """Give each link its stream's row of `[N, t, k]`."""
        batch, _, receivers = effective.shape
        rows = effective.reshape(-1, receivers).index_select(0, self._slots.rows)
        return rows.view(batch, -1, receivers)

    def own_amplitudes(self, effective: Tensor) -> Tensor:
        """Return the gains from each link's stream to its own receivers, `[N, L, g]`."""
        batch, streams, receivers = effective.shape
        own = effective.view(-1, receivers // streams).index_select(0, self._slots.own)
        return own.view(batch, -1, receivers // streams)

    def summed(self, coefficients: Tensor) -> Tensor:
        """Return each link's sum of the channels times its row of `[N, L, K]`."""
        result = torch.bmm(coefficients, self.conj_channels)
        return result if self._slots.active is None else result * self._slots.active

    @operator
    def priced_sum(self, effective: Tensor, price: Tensor, own: Tensor) -> Tensor:
        """Sum the channels, times the links' rows of `effective` at the receivers' `price`.

        At a link's own receivers, the coefficients are `own` instead, `[N, L, g]`.
        """
        priced = (self.of_users(effective) * price[:, None]).unflatten(2, (-1, own.shape[2]))
        users = self._slots.served.clamp_min(0)[..., None, None].expand(-1, -1, 1, own.shape[2])
        return self.summed(priced.scatter_(2, users, own[:, :, None]).flatten(2))

    @operator
    def add_effective(self, position: Tensor, effective: Tensor) -> None:
        """Add what this BS sends to the contiguous `effective`, in place."""
        add_rows(effective, self._slots.rows, torch.bmm(position, self.conj_channels.mH))


def add_rows(effective: Tensor, rows: Tensor, added: Tensor) -> None:
    # Adding rows is three times faster on real numbers.
    receivers = effective.shape[2]
    target = torch.view_as_real(effective.view(-1, receivers))
    target.index_add_(0, rows, torch.view_as_real(added.reshape(-1, receivers)))
