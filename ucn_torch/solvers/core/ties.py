"""How the samples of a problem are laid out in a network, and the means that tie them."""

from typing import NamedTuple

import torch
from torch import Tensor


class Ties(NamedTuple):
    """A network has one entry for each precoder: an instance's G groups are adjacent entries.

    A group's g samples are receivers of that entry, with each user's g side by side. A short last
    group is padded with zero channels. The defaults describe a problem without samples, for which
    every mean returns its argument.

    Attributes:
        samples: S.
        group_size: g, at most S.
        coupled: whether an instance's entries depend on each other, through a limit or a rate.
        hardening: whether users know only their mean gain.
    """

    samples: int = 1
    group_size: int = 1
    coupled: bool = False
    hardening: bool = False

    @property
    def groups(self) -> int:
        return -(-self.samples // self.group_size)

    def of_instances(self, values: Tensor) -> Tensor:
        """Return each instance's mean of `[N, ...]` over its samples, `[N / G, ...]`."""
        groups = self.groups
        if groups == 1:
            return values
        entries, last = values.unflatten(0, (-1, groups)), self.samples % self.group_size
        if not last:
            return entries.mean(1)
        return (entries[:, :-1].sum(1) * self.group_size + entries[:, -1] * last) / self.samples

    def mean(self, values: Tensor) -> Tensor:
        """Give each entry of `[N, ...]` its instance's mean."""
        return values if self.groups == 1 else self.to_entries(self.of_instances(values))

    def joint(self, values: Tensor) -> Tensor:
        """The `mean` if the entries are coupled. If not, each is solved as if it were alone."""
        return self.mean(values) if self.coupled else values

    def steady(self, values: Tensor) -> Tensor:
        """The `mean` under the hardening bound, where a scale that varies counts as noise."""
        return self.mean(values) if self.hardening else values

    def to_entries(self, values: Tensor) -> Tensor:
        """Repeat `[N / G, ...]` for each entry."""
        return values[:, None].expand(-1, self.groups, *values.shape[1:]).flatten(0, 1).contiguous()

    def sample_weights(self, like: Tensor) -> Tensor:
        """Return each sample's weight in its entry's mean, `[N, g]`, for real `like` `[N, ...]`."""
        size = self.group_size
        is_sample = torch.arange(self.groups * size, device=like.device) < self.samples
        counted = is_sample.view(-1, size).to(like.dtype)
        return (counted / counted.sum(1, keepdim=True)).repeat(len(like) // self.groups, 1)


UNTIED = Ties()
