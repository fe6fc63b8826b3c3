"""How many links the clusters may have, and the most valuable links that fit."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Budget(NamedTuple):
    """A budget of links. Masks and values are `[instances, B, K]`.

    Attributes:
        size: the most links for each user, or with `in_mean` in the mean over the users.
        max_users: the most links for each BS.
    """

    size: float
    in_mean: bool
    max_users: int | None

    def widened(self, factor: float) -> "Budget":
        """Return a budget that is at least this many times as large."""
        size = self.size * factor if self.in_mean else math.ceil(self.size * factor)
        most = self.max_users and math.ceil(self.max_users * factor)
        return Budget(size, self.in_mean, most)

    def select(self, values: Tensor, allowed: Tensor) -> Tensor:
        """Give each user one of its `allowed` links, then add others in the order of `values`."""
        values = values.nan_to_num(0.0).masked_fill(~allowed, -torch.inf)
        values = values.masked_fill(self._first_links(values), torch.inf)
        while True:
            if self.in_mean:
                links = math.floor(self.size * values.shape[2] + 1e-9)
                chosen = largest(values.flatten(1), links, 1).view_as(values)
            else:
                chosen = largest(values, int(self.size), 1)
            if self.max_users is None:
                return chosen
            kept = largest(values.masked_fill(~chosen, -torch.inf), self.max_users, 2)
            if torch.equal(kept, chosen):
                return chosen
            values = values.masked_fill(chosen & ~kept, -torch.inf)

    def displaced(self, values: Tensor, serving: Tensor) -> Tensor | float:
        """Return the value of the link that each BS must give up for a new one, `[N, B, 1]`."""
        if self.max_users is None:
            return 0.0
        least = values.masked_fill(~serving, torch.inf).amin(2, keepdim=True)
        return torch.where(serving.sum(2, keepdim=True) >= self.max_users, least, 0.0)

    def _first_links(self, values: Tensor) -> Tensor:
        """Return each user's best link, or where those overload a BS the best assignment."""
        first = largest(values, 1, 1)
        if self.max_users is not None:
            for index in (first.sum(2) > self.max_users).any(1).nonzero()[:, 0].tolist():
                first[index] = _assignment(values[index], self.max_users)
        return first


def largest(values: Tensor, count: int, axis: int) -> Tensor:
    """Mark the `count` largest values along `axis` that are above minus infinity.

    A tie goes to the lower index.
    """
    if count == 1:
        index = values.argmax(axis, keepdim=True)
    else:
        index = values.argsort(dim=axis, descending=True, stable=True)
        index = index.narrow(axis, 0, min(count, values.shape[axis]))
    marked = torch.zeros_like(values, dtype=torch.bool).scatter_(axis, index, True)
    return marked & (values > -torch.inf)


def _assignment(values: Tensor, max_users: int) -> Tensor:
    """Give each user that has links one of them, with the largest product of `values`, `[B, K]`."""
    # SciPy's optimisers take long to import, and few calls come here.
    from scipy.optimize import linear_sum_assignment

    allowed = (values > -torch.inf).cpu().numpy()
    stations, users = np.flatnonzero(allowed.any(1)), np.flatnonzero(allowed.any(0))
    if len(stations) * max_users < len(users):
        raise ValueError(
            f"max_users={max_users} leaves users without a BS: {len(stations)} BSs can serve "
            f"{len(stations) * max_users} of the {len(users)} users; raise it to at least "
            f"{math.ceil(len(users) / len(stations))}"
        )
    cost = np.where(allowed, -values.cpu().double().clamp_min(1e-300).log().numpy(), np.inf)
    try:
        row, place = linear_sum_assignment(cost[stations][:, users].T.repeat(max_users, 1))
    except ValueError:
        raise ValueError(
            f"max_users={max_users} leaves users without a BS: some of them share too few BSs "
            "that reach them within problem.serving; raise max_users, or allow more links"
        ) from None
    first = np.zeros_like(allowed)
    first[stations[place // max_users], users[row]] = True
    return torch.from_numpy(first).to(values.device)
