"""From a drop and a command's settings to the problem to design on and the one to score on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import check_choice, check_int, check_number
from ucn_torch.channels.estimation import with_error
from ucn_torch.channels.source import DropReader, Estimates
from ucn_torch.clusters import rsrp, select_clusters_by_rsrp
from ucn_torch.experiments.run.drops import drop_seed
from ucn_torch.problem import OBJECTIVES, Problem, require_problem_memory
from ucn_torch.units import dbm_to_watts


class Problems(NamedTuple):
    """`design` holds what the network knows, and `truth` the channels that its users hear.

    They are one object where the channels are known.
    """

    design: Problem
    truth: Problem


@dataclass(frozen=True, kw_only=True)
class Network:
    """The settings that all drops of a command share.

    Attributes:
        power: The BSs' limits in watts per subcarrier, `[B]`.
        noise: The users' noise in watts per subcarrier, `[K]`.
        cluster_size: The most BSs per user, or `None` for no limit.
        cluster_gap_db: How far below a user's best BS another may serve it, or `None`. With
            neither, a drop's own clusters hold.
        antenna_power: The limit of each of a BS's antennas in watts, `[B, 1]`, or `None`.
        estimation_error_db: The size of the error to add to the drops, or `None`.
        seed: Of that error.
    """

    power: Tensor
    noise: Tensor
    cluster_size: int | None
    cluster_gap_db: float | None
    objective: str = "sum_rate"
    rx_antennas: int | None = None
    streams: int | None = None
    antenna_power: Tensor | None = None
    estimation_error_db: float | None = None
    seed: int = 0

    def problems(
        self,
        drop: DropReader,
        index: int = 0,
        *,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
    ) -> Problems:
        """Return the middle subcarrier of the drop with number `index`, with no batch axis."""
        # Refuse a problem that is too large before making its channels.
        require_problem_memory(self.solved_shape(drop), dtype)
        drop, centre = self.observe(drop, index), drop.subcarriers // 2
        channels, estimates = (
            drop.read(centre, centre + 1)[0],
            drop.read_estimates(centre, centre + 1),
        )
        if estimates is not None:
            estimates = Estimates._make(None if part is None else part[0] for part in estimates)
        serving = self.own_clusters(drop)
        if serving is None:
            serving = self.clusters(self.gains(channels))
        return self.pose(channels, estimates, serving, drop.weights, device=device, dtype=dtype)

    def pose(
        self,
        channels: Tensor,
        estimates: Estimates | None,
        serving: Tensor,
        weights: Tensor | None,
        *,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
    ) -> Problems:
        """Return the problems of tensors already read, whose leading axes broadcast as a batch."""
        truth = Problem(
            channels.to(device, dtype).contiguous(),
            power=self.power,
            noise=self.noise,
            serving=serving,
            weights=weights,
            objective=self.objective,
            antenna_power=self.antenna_power,
            rx_antennas=self.rx_antennas,
            streams=self.streams,
        )
        if estimates is None:
            return Problems(truth, truth)
        known = estimates._replace(channels=estimates.channels.to(device, dtype).contiguous())
        return Problems(truth.replace(**known._asdict()), truth)

    def observe(self, drop: DropReader, index: int) -> DropReader:
        """Return the drop with number `index`, with the estimation error that was asked for."""
        if self.estimation_error_db is None:
            return drop
        return with_error(drop, self.estimation_error_db, drop_seed(self.seed, index))

    def own_clusters(self, drop: DropReader) -> Tensor | None:
        """Return the drop's serving mask, unless it has none or a rule replaces it."""
        return drop.serving if self.cluster_size is None and self.cluster_gap_db is None else None

    def gains(self, channels: Tensor) -> Tensor:
        """Return the RSRP `[..., B, K]`. Clusters follow the true gains, which change slowly."""
        return rsrp(channels, rx_antennas=self.rx_antennas)

    def clusters(self, gains: Tensor) -> Tensor:
        """Return the serving mask for the linear gains `[..., B, K]`."""
        if self.cluster_size is None and self.cluster_gap_db is None:
            return torch.ones_like(gains, dtype=torch.bool)
        return select_clusters_by_rsrp(gains, self.cluster_size, gap_db=self.cluster_gap_db)

    def solved_shape(self, drop: DropReader) -> tuple[int, int, int]:
        """Return the `(B, K, M)` that memory grows with: each receive antenna counts as a user."""
        stations, users, antennas = drop.shape
        return stations, users * (self.rx_antennas or 1), antennas


def describe_network(
    drop: DropReader,
    *,
    power_dbm: Any,
    noise_dbm: Any,
    cluster_size: Any = "auto",
    cluster_gap_db: Any = None,
    objective: Any = "sum_rate",
    streams: Any = None,
    antenna_power_dbm: Any = None,
    estimation_error_db: Any = None,
    seed: int = 0,
    auto_cluster_size: Any = 3,
) -> Network:
    """Check a command's settings against one of its drops.

    `cluster_size` may be `all`, or `auto`: the drop's own clusters, else `auto_cluster_size`.
    """
    stations, users, _ = drop.shape
    if cluster_gap_db is not None:
        cluster_gap_db = check_number("cluster_gap_db", cluster_gap_db, minimum=0)
    if cluster_size != "auto":
        size = _cluster_size(cluster_size, stations)
    elif drop.serving is None and cluster_gap_db is None:
        size = min(check_int("the channels' cluster_size", auto_cluster_size, 1), stations)
    else:
        size = None
    antenna_power = None
    if antenna_power_dbm is not None:
        antenna_power = _watts("antenna_power_dbm", antenna_power_dbm, stations, "BS")[:, None]
    if estimation_error_db is not None:
        estimation_error_db = check_number("estimation_error_db", estimation_error_db)
    return Network(
        power=_watts("power_dbm", power_dbm, stations, "BS"),
        noise=_watts("noise_dbm", noise_dbm, users, "user"),
        cluster_size=size,
        cluster_gap_db=cluster_gap_db,
        objective=check_choice("objective", objective, OBJECTIVES),
        rx_antennas=drop.rx_antennas,
        streams=_streams(streams, drop.rx_antennas),
        antenna_power=antenna_power,
        estimation_error_db=estimation_error_db,
        seed=seed,
    )


def _streams(value: Any, rx_antennas: int | None) -> int | None:
    if value is not None and check_int("streams", value, 1) > (rx_antennas or 1):
        raise ValueError(
            f"streams={value} needs as many antennas at each user, and these have "
            f"{rx_antennas or 1}: set channels.rx_antennas, or name an rx_antenna axis of the file"
        )
    return rx_antennas and (value or rx_antennas)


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
