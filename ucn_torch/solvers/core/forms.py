"""A method may take another form for each instance. Here a batch is split by form and rejoined."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import select
from ucn_torch.solvers.core.cluster_blocks import cooperates_fully
from ucn_torch.solvers.core.costs import affordable_clusters
from ucn_torch.solvers.core.loop import Outcome, Stepper
from ucn_torch.solvers.core.network import Network

# Groups of samples have no user-space or shared block. Their clusters may have this many antennas:
# if the arrays are small, where BSs in turn are slow to make nulls together, and otherwise.
_SMALL_ARRAY, _GROUP_ANTENNAS = 8, (256, 64)


class Form(Protocol):
    """One way in which a method iterates."""

    def start(self, network: Network) -> Tensor:
        """Return its own start on a network of single-antenna users."""

    def stepper(self, network: Network, start: Tensor) -> Stepper[Any]: ...


FormT = TypeVar("FormT")
# Each form with its instances, bool `[N]`; None stands for all.
Choice = Sequence[tuple[FormT, Tensor | None]]


def suits_cluster_blocks(network: Network) -> Tensor | bool:
    """Whether a block for each user's cluster serves an instance better than BSs in turn."""
    stations, _, antennas = network.conj_channels.shape[1:]
    affordable = affordable_clusters(stations, network.serving.shape[2], antennas)
    grouped = network.ties.group_size > 1
    if stations == 1 or (not grouped and affordable.alone and affordable.size == stations):
        return affordable.alone
    largest = network.serving.sum(1).amax(1)
    if grouped:
        shared = largest <= min(
            affordable.size, _GROUP_ANTENNAS[antennas > _SMALL_ARRAY] // antennas
        )
    else:
        shared = cooperates_fully(network) | (largest <= affordable.size)
    return torch.where(largest > 1, shared, affordable.alone)


def either(condition: Tensor | bool, chosen: FormT, other: FormT) -> Choice[FormT]:
    """Choose between two forms for each instance."""
    if isinstance(condition, Tensor):
        if not has_values(condition):
            return [(chosen, condition), (other, ~condition)]
        count = int(condition.sum())
        if 0 < count < len(condition):
            return [(chosen, condition), (other, ~condition)]
        condition = count > 0
    return [(chosen if condition else other, None)]


def by_form(
    network: Network,
    choice: Choice[FormT],
    position: Tensor | None,
    solve: Callable[[FormT, Network, Tensor | None], Outcome],
) -> Outcome:
    """Solve each instance once, in its form. A traced program cannot split, so it selects."""
    outcome: Any = None
    for form, mask in choice:
        if mask is None:
            return solve(form, network, position)
        if has_values(mask):
            found = _solve_part(network, mask, position, lambda *part, f=form: solve(f, *part))
        else:
            found = solve(form, network, position)
        if outcome is not None:
            length = max(found.trajectory.shape[1], outcome.trajectory.shape[1])
            pairs = zip(found.extended(length), outcome.extended(length), strict=True)
            found = Outcome(*(select(mask, *pair) for pair in pairs))
        outcome = found
    return outcome


def _solve_part(
    network: Network, mask: Tensor, position: Tensor | None, solve: Callable[..., Outcome]
) -> Outcome:
    """Return an outcome for the whole batch, which holds only where `mask` does."""
    index, links = mask.nonzero()[:, 0], network.links
    part = network.instances(index)
    if position is not None:
        position = part.links.pack(links.unpack(position)[index])
    found = solve(part, position)
    source = (mask.cumsum(0) - 1).clamp_min(0)
    position = links.pack(part.links.unpack(found.position)[source])
    return Outcome(position, *(field[source] for field in found[1:]))
