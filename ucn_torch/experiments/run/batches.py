"""Cut drops and their subcarriers into batches of bounded size.

A run's problems are numbered drop by drop: problem `drop * S + subcarrier`. A batch is a range of
them, either several whole drops or some subcarriers of one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.memory import memory_limit
from ucn_torch.channels.source import DropReader, Estimates
from ucn_torch.experiments.drops import Drops
from ucn_torch.experiments.problem_config import ProblemBuilder, Problems
from ucn_torch.experiments.run.plan import design_indices
from ucn_torch.problem import Problem

# A CPU gains nothing from a batch that outgrows its threads' caches; a GPU needs a large one.
_BATCH_BYTES = {"cpu": 2**22, "cuda": 2**28}
_MOST_PROBLEMS = 4096
# A solver holds several arrays of the channels' size.
_SHARE_OF_MEMORY_LIMIT = 1 / 32
# Reading fewer subcarriers than this at once repeats work in a generator or a compressed file.
_READ_BLOCK = 8


@dataclass(frozen=True)
class Batch:
    """The true `channels` `[D, S, B, K, (N), M]` of `D` drops, and what goes with them.

    `serving` is `[D, B, K]` and `weights` `[D, K]`. The parts of `estimates` begin `[D, S or 1]`.
    `drop` and `subcarrier` are the run's indices of `channels[0, 0]`. The other drops follow on,
    unless `picked` gives their offsets. Once `serving` has been chosen, `allowed` holds the links
    that it was chosen from.
    """

    drop: int
    subcarrier: int
    channels: Tensor
    estimates: Estimates | None
    serving: Tensor
    weights: Tensor | None
    picked: Sequence[int] | None = None
    allowed: Tensor | None = None

    @property
    def problems(self) -> int:
        return self.channels.shape[0] * self.channels.shape[1]

    @property
    def known(self) -> Tensor:
        """The channels that the network designs on."""
        return self.channels if self.estimates is None else self.estimates.channels

    def drop_of(self, problem: int) -> int:
        """Return the run's number of the drop that this of its problems belongs to."""
        offset = problem // self.channels.shape[1]
        return self.drop + (offset if self.picked is None else self.picked[offset])

    def pick(self, drops: list[int]) -> "Batch":
        """Return these of its drops."""
        return replace(
            self,
            channels=self.channels[drops],
            estimates=self.estimates
            and Estimates._make(None if part is None else part[drops] for part in self.estimates),
            serving=self.serving[drops],
            weights=None if self.weights is None else self.weights[drops],
            picked=drops,
        )

    def part(self, start: int, stop: int) -> "Batch":
        """Return these of its subcarriers."""
        estimates = self.estimates and Estimates._make(
            part if part is None or part.shape[1] == 1 else part[:, start:stop]
            for part in self.estimates
        )
        channels, first = self.channels[:, start:stop], self.subcarrier + start
        return Batch(self.drop, first, channels, estimates, self.serving, self.weights)

    def over_samples(
        self, builder: ProblemBuilder, design: int, device: torch.device, dtype: torch.dtype
    ) -> Problem:
        """Return each drop as one problem to design on, with `design` samples of each group."""
        channels, estimates, group = self.channels, self.estimates, builder.group_size
        if design < group:
            is_tied = builder.config.couples_samples
            groups = design_indices(channels.shape[1], group, design, in_proportion=is_tied)
            chosen = [index for indices in groups for index in indices]
            builder, channels = replace(builder, group_size=len(groups[0])), channels[:, chosen]
            estimates = estimates and Estimates._make(
                part if part is None or part.shape[1] == 1 else part[:, chosen]
                for part in estimates
            )
        options: dict[str, Any] = {"samples": channels.shape[1], "device": device, "dtype": dtype}
        return builder.build(channels, estimates, self.serving, self.weights, **options).design

    def problems_of(
        self, builder: ProblemBuilder, device: torch.device, dtype: torch.dtype
    ) -> Problems:
        """Return its problems along one batch axis, in the run's order."""
        drops, subcarriers = self.channels.shape[:2]

        def in_order(part: Tensor | None) -> Any:
            if part is None:
                return None
            if part.shape[:2] != (1, 1):  # else it broadcasts, and is checked only once
                part = part.expand(drops, subcarriers, *part.shape[2:])
            return part.flatten(0, 1)

        return builder.build(
            in_order(self.channels),
            self.estimates and Estimates._make(map(in_order, self.estimates)),
            in_order(self.serving[:, None]),
            None if self.weights is None else in_order(self.weights[:, None]),
            device=device,
            dtype=dtype,
        )


def choose_batch_size(
    shape: tuple[int, int, int],
    *,
    starts: int,
    dtype: torch.dtype,
    device: torch.device,
    has_covariance: bool = False,
) -> int:
    """Return how many problems of shape `(B, K, M)` to solve at once, each from `starts` starts."""
    stations, users, antennas = shape
    per_antenna = users + antennas + has_covariance * users * antennas
    entries = starts * (stations * antennas * per_antenna + users**2)
    threads = torch.get_num_threads() if device.type == "cpu" else 1
    budget = min(
        _BATCH_BYTES[device.type] * threads, memory_limit() * 2**30 * _SHARE_OF_MEMORY_LIMIT
    )
    return max(1, min(int(budget / (entries * dtype.itemsize)), _MOST_PROBLEMS))


def read_batches(
    drops: Drops,
    builder: ProblemBuilder,
    *,
    size: int,
    tied: int = 1,
    start: int = 0,
    stop: int | None = None,
) -> Iterator[Batch]:
    """Yield problems `start` to `stop - 1` in order, at most `size` at a time.

    Each `tied` samples of a drop stay together. A batch holds several such blocks of one drop only
    if nothing couples them.
    """
    subcarriers = drops[0].subcarriers
    if tied > 1:
        size = tied if builder.config.couples_samples and tied < subcarriers else max(size, tied)
        size -= size % tied * (size < subcarriers)
    stop = len(drops) * subcarriers if stop is None else stop
    while start < stop:
        drop, subcarrier = divmod(start, subcarriers)
        whole_drops = min(size, stop - start) // subcarriers
        if whole_drops and not subcarrier:
            yield _whole_drops(drops, range(drop, drop + whole_drops), builder)
            start += whole_drops * subcarriers
        else:
            wanted = range(subcarrier, min(subcarriers, subcarrier + stop - start))
            yield from _parts_of_drop(drops[drop], drop, wanted, builder, size, tied)
            start += len(wanted)


def _whole_drops(drops: Drops, indices: range, builder: ProblemBuilder) -> Batch:
    channels, estimates, masks, weights = [], [], [], []
    for index in indices:
        drop = builder.observe(drops[index], index)
        channels.append(drop.read(0, drop.subcarriers))
        estimates.append(drop.read_estimates(0, drop.subcarriers))
        masks.append(builder.own_clusters(drop))
        weights.append(drop.weights)
    stacked, serving = torch.stack(channels), _stack(masks)
    if serving is None:
        serving = builder.clusters(_summed_gains(stacked, builder))
    return Batch(indices[0], 0, stacked, stack_estimates(estimates), serving, _stack(weights))


def _parts_of_drop(
    drop: DropReader, index: int, wanted: range, builder: ProblemBuilder, size: int, tied: int
) -> Iterator[Batch]:
    drop = builder.observe(drop, index)
    block = _read_block(builder.solved_shape(drop), size)
    block -= block % size * (tied > 1)
    serving = builder.own_clusters(drop)
    if serving is None:
        gains = torch.zeros(drop.shape[:2], dtype=torch.float64)
        for first in range(0, drop.subcarriers, block):
            gains += _summed_gains(drop.read(first, min(first + block, drop.subcarriers)), builder)
        serving = builder.clusters(gains)
    weights = _stack([drop.weights])
    for first in wanted[::block]:
        stop = min(first + block, wanted.stop)
        estimates = stack_estimates([drop.read_estimates(first, stop)])
        read = Batch(index, first, drop.read(first, stop)[None], estimates, serving[None], weights)
        for offset in range(0, stop - first, size):
            yield read.part(offset, offset + size)


def _stack(parts: Sequence[Any]) -> Tensor | None:
    return None if parts[0] is None else torch.stack(torch.broadcast_tensors(*parts))


def stack_estimates(estimates: Sequence[Any]) -> Estimates | None:
    return estimates[0] and Estimates._make(map(_stack, zip(*estimates, strict=True)))


def _read_block(shape: tuple[int, int, int], size: int) -> int:
    largest_bytes = torch.Size(shape).numel() * torch.complex128.itemsize
    fits = _READ_BLOCK * largest_bytes <= memory_limit() * 2**30 * _SHARE_OF_MEMORY_LIMIT
    return max(size, _READ_BLOCK) if fits else size


def _summed_gains(channels: Tensor, builder: ProblemBuilder) -> Tensor:
    """Wideband RSRP `[..., B, K]` of `[..., S, B, K, (N), M]`, up to a factor."""
    # Summed in float64, so that the clusters do not depend on how the band was cut.
    return builder.gains(channels).sum(-3, dtype=torch.float64)
