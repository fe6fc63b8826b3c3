"""Cut drops and their subcarriers into batches of bounded size.

A run's problems are numbered drop by drop: problem `drop * S + subcarrier`. A batch is a range of
them, either several whole drops or some subcarriers of one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ucn_torch import rsrp
from ucn_torch.channels.source import DropReader
from ucn_torch.memory import memory_limit
from ucn_torch.runs.drops import Drops
from ucn_torch.runs.network import Network

# A CPU gains nothing from a batch that outgrows its cache; a GPU needs a large one.
_BATCH_BYTES = {"cpu": 2**24, "cuda": 2**28}
_MOST_PROBLEMS = 4096
# A solver holds several arrays of the channels' size.
_SHARE_OF_MEMORY_LIMIT = 1 / 32
# Reading fewer subcarriers than this at once repeats work in a generator or a compressed file.
_READ_BLOCK = 8


@dataclass(frozen=True)
class Batch:
    """`channels` `[D, S, B, K, M]` of `D` drops, with `serving` `[D, B, K]` and `weights` `[D, K]`.

    `drop` and `subcarrier` are the run's indices of `channels[0, 0]`.
    """

    drop: int
    subcarrier: int
    channels: Tensor
    serving: Tensor
    weights: Tensor | None

    @property
    def problems(self) -> int:
        return self.channels.shape[0] * self.channels.shape[1]


def choose_batch_size(
    shape: tuple[int, int, int], *, starts: int, dtype: torch.dtype, device: torch.device
) -> int:
    """Return how many problems of shape `(B, K, M)` to solve at once, each from `starts` starts."""
    stations, users, antennas = shape
    entries = starts * (stations * antennas * (users + antennas) + users**2)
    budget = min(_BATCH_BYTES[device.type], memory_limit() * 2**30 * _SHARE_OF_MEMORY_LIMIT)
    return max(1, min(int(budget / (entries * dtype.itemsize)), _MOST_PROBLEMS))


def read_batches(
    drops: Drops, network: Network, *, size: int, start: int = 0, stop: int | None = None
) -> Iterator[Batch]:
    """Yield problems `start` to `stop - 1` in order, at most `size` at a time."""
    subcarriers = drops[0].subcarriers
    stop = len(drops) * subcarriers if stop is None else stop
    while start < stop:
        drop, subcarrier = divmod(start, subcarriers)
        whole_drops = min(size, stop - start) // subcarriers
        if whole_drops and not subcarrier:
            yield _whole_drops(drops, range(drop, drop + whole_drops), network)
            start += whole_drops * subcarriers
        else:
            wanted = range(subcarrier, min(subcarriers, subcarrier + stop - start))
            yield from _parts_of_drop(drops[drop], drop, wanted, network, size)
            start += len(wanted)


def _whole_drops(drops: Drops, indices: range, network: Network) -> Batch:
    channels, masks, weights = [], [], []
    for index in indices:
        drop = drops[index]
        channels.append(drop.read(0, drop.subcarriers))
        if (mask := drop.serving) is not None:
            masks.append(mask)
        if (drop_weights := drop.weights) is not None:
            weights.append(drop_weights)
    stacked = torch.stack(channels)
    serving = torch.stack(masks) if masks else network.clusters(_summed_gains(stacked))
    return Batch(indices[0], 0, stacked, serving, torch.stack(weights) if weights else None)


def _parts_of_drop(
    drop: DropReader, index: int, wanted: range, network: Network, size: int
) -> Iterator[Batch]:
    block = _read_block(drop, size)
    serving = drop.serving
    if serving is None:
        gains = torch.zeros(drop.shape[:2], dtype=torch.float64)
        for first in range(0, drop.subcarriers, block):
            gains += _summed_gains(drop.read(first, min(first + block, drop.subcarriers)))
        serving = network.clusters(gains)
    weights = None if drop.weights is None else drop.weights[None]
    for first in wanted[::block]:
        channels = drop.read(first, min(first + block, wanted.stop))
        for offset in range(0, len(channels), size):
            part = channels[None, offset : offset + size]
            yield Batch(index, first + offset, part, serving[None], weights)


def _read_block(drop: DropReader, size: int) -> int:
    largest_bytes = torch.Size(drop.shape).numel() * torch.complex128.itemsize
    fits = _READ_BLOCK * largest_bytes <= memory_limit() * 2**30 * _SHARE_OF_MEMORY_LIMIT
    return max(size, _READ_BLOCK) if fits else size


def _summed_gains(channels: Tensor) -> Tensor:
    """Wideband RSRP `[..., B, K]` of `[..., S, B, K, M]`, up to a factor that clusters ignore."""
    # Summed in float64, so that the clusters do not depend on how the band was cut.
    return rsrp(channels).sum(-3, dtype=torch.float64)
