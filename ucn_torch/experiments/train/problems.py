"""From drops to problems. Each is a function of its number alone, so a run can resume anywhere."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ucn_torch import dbm_to_watts, memory_limit
from ucn_torch._support.tensors import scale
from ucn_torch.channels.drop import random_stream
from ucn_torch.channels.source import Estimates
from ucn_torch.experiments.problem_config import ProblemConfig, Problems
from ucn_torch.experiments.train.drops import SPLITS, SplitDrops
from ucn_torch.experiments.train.ranges import Ranges, Setting

_ORDER, _CHOICES = range(1, 3)
# Validation and test problems are the same for every run's seed, which is below 2**32.
_HELD_OUT_SEED = 2**32
_DROPS_PER_SEED = 2**28
_CACHE_SHARE = 1 / 8


class _Sample(NamedTuple):
    """Subcarriers of drops. Every field has the users' axis third.

    The first axis is the batch. Under a config with samples, channels and estimates have each
    problem's samples along it, and errors those or one.
    """

    channels: Tensor
    serving: Tensor | None
    weights: Tensor | None
    estimates: Tensor | None = None
    error_covariance: Tensor | None = None
    error_variance: Tensor | None = None

    def first_antennas(self, count: int) -> "_Sample":
        estimates, covariance = self.estimates, self.error_covariance
        return self._replace(
            channels=self.channels[..., :count],
            estimates=None if estimates is None else estimates[..., :count],
            error_covariance=None if covariance is None else covariance[..., :count, :count],
        )

    def times(self, amplitudes: Tensor) -> "_Sample":
        """Multiply each link by its entry of `[1, B, K]`."""
        amplitudes = amplitudes.to(self.channels.real.dtype)
        powers = {"channels": 1, "estimates": 1, "error_covariance": 2, "error_variance": 2}
        fields = self._asdict()
        return self._replace(
            **{
                name: scale(fields[name], amplitudes**power)
                for name, power in powers.items()
                if fields[name] is not None
            }
        )


class ProblemSampler:
    """Makes problems of drops: a drop comes back with a new power, clusters and users.

    Args:
        drops: the drops.
        ranges: what to draw from.
        seed: of the training problems.
        settings: further fields of `ProblemConfig`, such as the objective.
    """

    def __init__(self, drops: SplitDrops, ranges: Ranges, *, seed: int, **settings: Any) -> None:
        self.drops = drops
        self.ranges = ranges
        self.seed = seed
        first = drops.drop("train", 0)
        self.shape = first.shape
        self.builder = ProblemConfig(noise_dbm=ranges.noise_dbm, **settings).builder(first)
        self.has_estimates = self.builder.observe(first, 0).read_estimates(0, 1) is not None
        # A problem's samples begin with one of these groups.
        self._starts = (
            first.subcarriers - (self.builder.samples or 1)
        ) // self.builder.group_size + 1
        self._cache: dict[tuple[str, int, int], _Sample] = {}

    def training_drop(self, number: int, *, rank: int, ranks: int) -> int:
        """Return the drop of a rank's problem `number`. No two ranks share a drop."""
        if self.drops.is_endless:
            return self.seed * _DROPS_PER_SEED + number * ranks + rank
        own = range(rank, self.drops.counts["train"], ranks)
        sweep, place = divmod(number, len(own))
        return own[random_stream(self.seed, _ORDER, rank, sweep).permutation(len(own))[place]]

    def training_batch(self, number: int, *, size: int, rank: int, ranks: int) -> Problems:
        """Return a rank's batch `number`. Its problems share their sizes."""
        index = number * ranks + rank
        shared = self._setting(self.seed, index)
        samples, powers_dbm = [], []
        for member in range(size):
            drop = self.training_drop(number * size + member, rank=rank, ranks=ranks)
            random = random_stream(self.seed, _CHOICES, index, member)
            samples.append(self._sample("train", drop, shared, random))
            powers_dbm.append(self._setting(self.seed, index * size + member).power_dbm)
        fields = zip(*samples, strict=True)
        batch = _Sample._make(None if parts[0] is None else torch.cat(parts) for parts in fields)
        return self._pose(batch, powers_dbm)

    def held_out(self, split: str, index: int) -> Problems:
        """Return the one problem of a validation or test drop, as a batch."""
        seed = _HELD_OUT_SEED + SPLITS.index(split)
        setting, random = self._setting(seed, index), random_stream(seed, _CHOICES, index)
        return self._pose(self._sample(split, index, setting, random), [setting.power_dbm])

    def _setting(self, seed: int, index: int) -> Setting:
        stations, users, antennas = self.shape
        return self.ranges.draw(seed, index, stations=stations, users=users, antennas=antennas)

    def _sample(
        self, split: str, index: int, setting: Setting, random: np.random.Generator
    ) -> _Sample:
        first = int(random.integers(self._starts)) * self.builder.group_size
        whole = self._read(split, index, first)
        users = torch.from_numpy(np.sort(random.permutation(self.shape[1])[: setting.users]))
        sample = _Sample._make(None if field is None else field[:, :, users] for field in whole)
        sample = sample.first_antennas(setting.antennas)
        if setting.shadowing_db:
            decibels = random.normal(0, setting.shadowing_db, (1, *sample.channels.shape[1:3]))
            sample = sample.times(torch.from_numpy(10 ** (decibels / 20)))
        if setting.cluster_size is None:
            return sample
        builder = replace(self.builder, cluster_size=setting.cluster_size)
        return sample._replace(
            serving=builder.clusters(builder.gains(sample.channels).mean(0, True))
        )

    def _pose(self, sample: _Sample, powers_dbm: list[float]) -> Problems:
        channels, serving, weights, estimates, *errors = sample
        assert serving is not None
        power = dbm_to_watts(torch.tensor(powers_dbm, dtype=torch.float64))
        builder = replace(
            self.builder,
            power=power[:, None].expand(-1, self.shape[0]),
            noise=self.builder.noise[: channels.shape[2]],
        )
        known = None if estimates is None else Estimates(estimates, *errors)
        if builder.samples is not None:
            by_problem = (len(serving), -1)
            channels = channels.unflatten(0, by_problem)
            known = known and Estimates._make(
                None if z is None else z.unflatten(0, by_problem) for z in known
            )
        return builder.build(
            channels,
            known,
            serving,
            None if weights is None else weights[:, 0],
            samples=builder.samples,
            dtype=channels.dtype,
        )

    def _read(self, split: str, index: int, subcarrier: int) -> _Sample:
        key = (split, index, subcarrier)
        if key in self._cache:
            return self._cache[key]
        drop = self.drops.drop(split, index)
        number = len(SPLITS) * (index % _DROPS_PER_SEED) + SPLITS.index(split)
        drop = self.builder.observe(drop, number)
        stop = subcarrier + (self.builder.samples or 1)
        sample = _Sample(
            drop.read(subcarrier, stop),
            None if drop.serving is None else drop.serving[None],
            None if drop.weights is None else drop.weights[None, None],
            *(drop.read_estimates(subcarrier, stop) or ()),
        )
        comes_back = not (split == "train" and self.drops.is_endless)
        cached_bytes = (len(self._cache) + 1) * sum(f.nbytes for f in sample if f is not None)
        if comes_back and cached_bytes < _CACHE_SHARE * memory_limit() * 2**30:
            self._cache[key] = sample
        return sample
