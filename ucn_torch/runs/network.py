"""What turns a drop's channels into a problem: powers, noise and the rule for clusters."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ucn_torch import dbm_to_watts, select_clusters_by_rsrp
from ucn_torch._checks import check_int, check_number
from ucn_torch.channels.source import DropReader

_DEFAULT_CLUSTER_SIZE = 3


@dataclass(frozen=True)
class Network:
    """The settings that all drops of a run share.

    Attributes:
        power: The BSs' limits in watts per subcarrier, `[B]`.
        noise: The users' noise in watts per subcarrier, `[K]`.
        cluster_size: The most BSs per user, or `None` for no limit.
        cluster_gap_db: How far below a user's best BS another may serve it, or `None`.
    """

    power: Tensor
    noise: Tensor
    cluster_size: int | None
    cluster_gap_db: float | None

    def clusters(self, gains: Tensor) -> Tensor:
        """Return the serving mask for the linear gains `[..., B, K]`."""
        if self.cluster_size is None and self.cluster_gap_db is None:
            return torch.ones_like(gains, dtype=torch.bool)
        return select_clusters_by_rsrp(gains, self.cluster_size, gap_db=self.cluster_gap_db)


def describe_network(
    drop: DropReader, *, power_dbm: Any, noise_dbm: Any, cluster_size: Any, cluster_gap_db: Any
) -> Network:
    """Check a run's settings against one of its drops. `cluster_size` may be `auto` or `all`."""
    stations, users, _ = drop.shape
    if cluster_gap_db is not None:
        cluster_gap_db = check_number("cluster_gap_db", cluster_gap_db, minimum=0)
    if drop.serving is not None and (cluster_size != "auto" or cluster_gap_db is not None):
        raise ValueError(
            "the file's serving mask already fixes the clusters: remove either "
            "channels.serving_key, or cluster_size and cluster_gap_db"
        )
    if cluster_size == "auto":
        has_rule = drop.serving is not None or cluster_gap_db is not None
        size = None if has_rule else min(_DEFAULT_CLUSTER_SIZE, stations)
    else:
        size = _cluster_size(cluster_size, stations)
    return Network(
        power=_watts("power_dbm", power_dbm, stations, "BS"),
        noise=_watts("noise_dbm", noise_dbm, users, "user"),
        cluster_size=size,
        cluster_gap_db=cluster_gap_db,
    )


def _cluster_size(value: Any, stations: int) -> int:
    if value == "all":
        return stations
    if not isinstance(value, int):
        raise TypeError(f"cluster_size must be a whole number, all or auto; got {value!r}")
    if check_int("cluster_size", value, 1) > stations:
        raise ValueError(
            f"cluster_size={value} is larger than the network, which has {stations} "
            f"BS{'' if stations == 1 else 's'}; cluster_size=all uses every BS"
        )
    return value


def _watts(name: str, dbm: Any, count: int, owner: str) -> Tensor:
    levels = dbm if isinstance(dbm, list) else [dbm]
    if isinstance(dbm, list) and len(dbm) != count:
        raise ValueError(f"{name} must be one number, or one per {owner} ({count}); got {len(dbm)}")
    levels = [check_number(name, level, minimum=-300, maximum=300) for level in levels]
    return dbm_to_watts(torch.tensor(levels, dtype=torch.float64)).expand(count)
