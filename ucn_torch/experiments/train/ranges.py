"""The ranges that a training problem's power, sizes and shadowing are drawn from."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ucn_torch._support.checks import check_int, check_number
from ucn_torch.channels.drop import random_stream

Intervals = tuple[tuple[float, float], ...]
# The values at which runs stood before these were options.
ADDED_RANGES = {"antenna_share": 1.0, "shadowing_db": 0.0}

# Multiples of these irrational numbers fill the unit cube evenly, so that even a few validation
# problems span the ranges, and successive training steps do not bunch in one corner.
_STRIDES = (
    math.sqrt(2) - 1,
    (math.sqrt(5) - 1) / 2,
    math.sqrt(3) - 1,
    math.sqrt(7) - 2,
    math.sqrt(11) - 3,
)


class Ranges:
    """Each range is a number, `[low, high]`, or a list of such pairs that are equally likely.

    Args:
        power_dbm: the BSs' limit, uniform in dBm.
        cluster_size: BSs per user, uniform in the logarithm, and at most the number of BSs;
            `None` keeps each drop's own clusters.
        user_share: the share of a drop's users that a problem keeps, uniform.
        noise_dbm: the users' noise: one number, since only its ratio to the power counts.
        antenna_share: the share of each BS's antennas that a problem keeps, uniform.
        shadowing_db: the standard deviation of log-normal gains that multiply the links, uniform.
    """

    def __init__(
        self,
        *,
        power_dbm: Any,
        cluster_size: Any,
        user_share: Any,
        noise_dbm: float,
        antenna_share: Any = 1.0,
        shadowing_db: Any = 0.0,
    ) -> None:
        level = partial(check_number, minimum=-300, maximum=300)
        self.noise_dbm = level("data.noise_dbm", noise_dbm)
        self._power_dbm = _intervals("data.power_dbm", power_dbm, level)
        self.keeps_clusters = cluster_size is None
        self._cluster_size = _intervals(
            "data.cluster_size",
            1 if self.keeps_clusters else cluster_size,
            partial(check_int, minimum=1),
        )
        share = partial(check_number, above=0, maximum=1)
        self._user_share = _intervals("data.user_share", user_share, share)
        self._antenna_share = _intervals("data.antenna_share", antenna_share, share)
        self._shadowing_db = _intervals(
            "data.shadowing_db", shadowing_db, partial(check_number, minimum=0, maximum=30)
        )

    def draw(
        self, seed: int, index: int, *, stations: int, users: int, antennas: int = 1
    ) -> "Setting":
        """Return setting number `index` of the sequence `seed`, for drops of this size."""
        offsets = random_stream(seed).random(len(_STRIDES)).tolist()
        power, cluster, load, array, shadowing = (
            (offset + index * stride) % 1 for offset, stride in zip(offsets, _STRIDES, strict=True)
        )
        low, high, place = _locate(self._cluster_size, cluster)
        low, high = min(low, stations), min(high, stations)
        size = (low - 0.5) * ((high + 0.5) / (low - 0.5)) ** place
        return Setting(
            power_dbm=_uniform(self._power_dbm, power),
            cluster_size=None if self.keeps_clusters else int(min(max(round(size), low), high)),
            users=max(1, round(users * _uniform(self._user_share, load))),
            antennas=max(1, round(antennas * _uniform(self._antenna_share, array))),
            shadowing_db=_uniform(self._shadowing_db, shadowing),
        )


class Setting(NamedTuple):
    power_dbm: float
    cluster_size: int | None
    users: int
    antennas: int
    shadowing_db: float


def _intervals(name: str, value: Any, check: Callable[[str, Any], float]) -> Intervals:
    if not isinstance(value, list):
        value = [value, value]
    pairs = value if value and all(isinstance(item, list) for item in value) else [value]
    intervals = []
    for pair in pairs:
        if len(pair) != 2:
            raise ValueError(
                f"{name} must be a number, [low, high] or a list of such pairs; got {value}"
            )
        low, high = (check(name, end) for end in pair)
        if low > high:
            raise ValueError(f"{name} must run from low to high, got {pair}")
        intervals.append((low, high))
    return tuple(intervals)


def _locate(intervals: Intervals, quantile: float) -> tuple[float, float, float]:
    """Return the ends of the interval that `quantile` falls in, and its place there."""
    index, place = divmod(quantile * len(intervals), 1)
    return (*intervals[int(index)], place)


def _uniform(intervals: Intervals, quantile: float) -> float:
    low, high, place = _locate(intervals, quantile)
    return low + place * (high - low)
