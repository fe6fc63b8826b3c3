"""From drops to problems. Each is a function of its number alone, so a run can resume anywhere."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ucn_torch import Problem, dbm_to_watts, memory_limit, select_clusters
from ucn_torch.channels.drop import random_stream
from ucn_torch.training.drops import SPLITS, SplitDrops
from ucn_torch.training.ranges import Ranges, Setting

_ORDER, _CHOICES = range(1, 3)
# Validation and test problems are the same for every run's seed, which is below 2**32.
_HELD_OUT_SEED = 2**32
_DROPS_PER_SEED = 2**28
_CACHE_SHARE = 1 / 8


class Batch(NamedTuple):
    """The arguments of a `Problem` with one batch axis, as tensors that Lightning can move."""

    channels: Tensor
    power: Tensor
    noise: Tensor
    serving: Tensor
    weights: Tensor

    def problem(self) -> Problem:
        return Problem(**self._asdict())


class Problems:
    """Makes problems of drops: a drop comes back with a new power, clusters and users."""

    def __init__(self, drops: SplitDrops, ranges: Ranges, *, seed: int) -> None:
        self.drops = drops
        self.ranges = ranges
        self.seed = seed
        first = drops.drop("train", 0)
        self.shape = first.shape
        self._subcarriers = first.subcarriers
        self._cache: dict[tuple[str, int, int], tuple[Tensor, Tensor | None, Tensor | None]] = {}

    def training_drop(self, number: int, *, rank: int, ranks: int) -> int:
        """Return the drop of a rank's problem `number`. No two ranks share a drop."""
        if self.drops.is_endless:
            return self.seed * _DROPS_PER_SEED + number * ranks + rank
        own = range(rank, self.drops.counts["train"], ranks)
        sweep, place = divmod(number, len(own))
        return own[random_stream(self.seed, _ORDER, rank, sweep).permutation(len(own))[place]]

    def training_batch(self, number: int, *, size: int, rank: int, ranks: int) -> Batch:
        """Return a rank's batch `number`. Its problems share a cluster size and a user count."""
        index = number * ranks + rank
        shared = self._setting(self.seed, index)
        problems = []
        for member in range(size):
            drop = self.training_drop(number * size + member, rank=rank, ranks=ranks)
            power_dbm = self._setting(self.seed, index * size + member).power_dbm
            random = random_stream(self.seed, _CHOICES, index, member)
            problems.append(
                self._problem("train", drop, shared._replace(power_dbm=power_dbm), random)
            )
        return Batch(*map(torch.cat, zip(*problems, strict=True)))

    def held_out(self, split: str, index: int) -> Batch:
        """Return the one problem of a validation or test drop."""
        seed = _HELD_OUT_SEED + SPLITS.index(split)
        random = random_stream(seed, _CHOICES, index)
        return self._problem(split, index, self._setting(seed, index), random)

    def _setting(self, seed: int, index: int) -> Setting:
        return self.ranges.draw(seed, index, stations=self.shape[0], users=self.shape[1])

    def _problem(
        self, split: str, index: int, setting: Setting, random: np.random.Generator
    ) -> Batch:
        subcarrier = int(random.integers(self._subcarriers))
        channels, serving, weights = self._read(split, index, subcarrier)
        users = torch.from_numpy(np.sort(random.permutation(self.shape[1])[: setting.users]))
        channels = channels[:, :, users]
        return Batch(
            channels=channels,
            power=torch.full((1, 1), dbm_to_watts(setting.power_dbm), dtype=torch.float64),
            noise=torch.full((1, 1), dbm_to_watts(self.ranges.noise_dbm), dtype=torch.float64),
            serving=select_clusters(channels, setting.cluster_size)
            if serving is None
            else serving[None, :, users],
            weights=torch.ones(1, len(users)) if weights is None else weights[None, users],
        )

    def _read(
        self, split: str, index: int, subcarrier: int
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        key = (split, index, subcarrier)
        if key in self._cache:
            return self._cache[key]
        drop = self.drops.drop(split, index)
        channels = drop.read(subcarrier, subcarrier + 1)
        contents = (channels, drop.serving, drop.weights)
        comes_back = not (split == "train" and self.drops.is_endless)
        cached_bytes = (len(self._cache) + 1) * channels.nbytes
        if comes_back and cached_bytes < _CACHE_SHARE * memory_limit() * 2**30:
            self._cache[key] = contents
        return contents
