"""From a command's options and a drop to the problem to design on and the one to score on.

A new field of `Problem` reaches every command through a line in `conf/problem.yaml`, a field of
`ProblemConfig`, and `ProblemBuilder.build`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import check_choice, check_int, check_number
from ucn_torch.channels.estimation import with_error
from ucn_torch.channels.source import DropReader, Estimates
from ucn_torch.clusters import rsrp, select_clusters_by_rsrp
from ucn_torch.experiments.drops import drop_seed
from ucn_torch.precoders.clustering import optimize_clusters, strongest_clusters
from ucn_torch.problem import OBJECTIVES, POWER_LIMITS, RATES, Problem, require_problem_memory
from ucn_torch.units import dbm_to_watts

CLUSTER_RULES = ("strongest", "optimized", "optimized_mean")


class Problems(NamedTuple):
    """`design` holds what the network knows, and `truth` the true channels.

    They are one object with perfect CSI.
    """

    design: Problem
    truth: Problem


@dataclass(frozen=True, kw_only=True)
class ProblemConfig:
    """The options that turn a drop into a problem, as in `conf/problem.yaml` and `network.yaml`.

    A default is also what a stored run had if it is older than the option.

    Attributes:
        cluster_size: a number, `all`, or `auto`: the drop's own clusters, else the channels' size.
        clusters: how they are chosen, one of `CLUSTER_RULES`.
        tied_samples: the subcarriers or draws in one problem: a number, `all`, or `auto`: one
            group, or all if a limit or the rate ties them.
        seed: of the estimation error.
        auto_cluster_size: the channels' size. It is no option of its own.
    """

    power_dbm: float | list[float] = 24
    noise_dbm: float | list[float] = -104
    cluster_size: float | str = "auto"
    cluster_gap_db: float | None = None
    clusters: str = "strongest"
    max_users: int | None = None
    objective: str = "sum_rate"
    streams: int | None = None
    antenna_power_dbm: float | list[float] | None = None
    estimation_error_db: float | None = None
    group_size: int = 1
    power_limit: str = "each"
    rate: str = "mean"
    tied_samples: int | str = "auto"
    seed: int = 0
    auto_cluster_size: int = 3

    def __post_init__(self) -> None:
        check_choice("objective", self.objective, OBJECTIVES)
        check_choice("clusters", self.clusters, CLUSTER_RULES)
        check_int("group_size", self.group_size, 1)
        check_choice("power_limit", self.power_limit, POWER_LIMITS)
        check_choice("rate", self.rate, RATES)
        if self.max_users is not None:
            check_int("max_users", self.max_users, 1)
        if self.cluster_gap_db is not None:
            check_number("cluster_gap_db", self.cluster_gap_db, minimum=0)
        if self.estimation_error_db is not None:
            check_number("estimation_error_db", self.estimation_error_db)

    @property
    def ties_groups(self) -> bool:
        """Whether a limit or the rate ties the groups of a drop to each other."""
        return self.power_limit == "mean" or self.rate == "hardening"

    @property
    def couples_samples(self) -> bool:
        """Whether the samples of one problem depend on each other: so they do under fairness."""
        return self.ties_groups or self.objective != "sum_rate"

    @property
    def chooses_clusters(self) -> bool:
        """Whether the clusters depend on the whole problem, not only on each user's gains."""
        return self.clusters != "strongest" or self.max_users is not None

    @staticmethod
    def given(options: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of a command's `options` that are fields of this class."""
        return {key.name: options[key.name] for key in fields(ProblemConfig) if key.name in options}

    @staticmethod
    def of(options: Mapping[str, Any]) -> "ProblemConfig":
        """Return the config of a command, with the cluster size that its channels bring."""
        given, channels = ProblemConfig.given(options), options["channels"]
        rule = ("cluster_size", "cluster_gap_db", "clusters", "max_users")
        changed = [
            key for key in rule if key in given and given[key] != getattr(ProblemConfig, key)
        ]
        if channels.get("serving_key") is not None and changed:
            raise ValueError(
                "the file's serving mask already fixes the clusters: remove either "
                f"channels.serving_key, or {' and '.join(changed)}"
            )
        size = channels.get("network", {}).get("cluster_size") or ProblemConfig.auto_cluster_size
        return ProblemConfig(**given, auto_cluster_size=size)

    def builder(self, drop: DropReader) -> "ProblemBuilder":
        """Check the options against one drop, and return what makes the problems of its like."""
        stations, users, _ = drop.shape
        size: float | None = None
        antenna_power = None
        if self.cluster_size != "auto":
            size = _cluster_size(self.cluster_size, stations, self.clusters == "optimized_mean")
        elif self.chooses_clusters or (drop.serving is None and self.cluster_gap_db is None):
            size = min(check_int("the channels' cluster_size", self.auto_cluster_size, 1), stations)
        if (limits := self.antenna_power_dbm) is not None:
            antenna_power = _watts("antenna_power_dbm", limits, stations, "BS")[:, None]
        return ProblemBuilder(
            config=self,
            power=_watts("power_dbm", self.power_dbm, stations, "BS"),
            noise=_watts("noise_dbm", self.noise_dbm, users, "user"),
            antenna_power=antenna_power,
            cluster_size=size,
            rx_antennas=drop.rx_antennas,
            streams=_streams(self.streams, drop.rx_antennas),
            group_size=min(self.group_size, drop.subcarriers),
            samples=self._samples(drop.subcarriers),
        )

    def _samples(self, available: int) -> int | None:
        for key in ("group_size", "power_limit", "rate"):
            if available == 1 and (value := getattr(self, key)) != getattr(ProblemConfig, key):
                raise ValueError(
                    f"{key}={value} needs several subcarriers or fading draws, and these drops "
                    "have one: set channels.subcarriers or channels.fading_draws, or name a "
                    "subcarrier or draw axis of the file"
                )
        count: Any = self.tied_samples
        if count in ("auto", "all"):
            count = available if count == "all" or self.ties_groups else self.group_size
        elif isinstance(count, str):
            raise ValueError(f"tied_samples must be a number, all or auto; got {count!r}")
        if check_int("tied_samples", count, 1) < available and count % self.group_size:
            raise ValueError(
                f"tied_samples={count} must be a whole number of groups of "
                f"group_size={self.group_size}"
            )
        return None if min(count, available) == 1 else min(count, available)


@dataclass(frozen=True, kw_only=True)
class ProblemBuilder:
    """A `ProblemConfig`, with the values that depend on the drops' shape.

    Attributes:
        power: The BSs' limits in watts per subcarrier, `[B]`.
        noise: The users' noise in watts per subcarrier, `[K]`.
        antenna_power: The limit of each of a BS's antennas in watts, `[B, 1]`, or `None`.
        cluster_size: The most BSs per user. Without it or a gap, a drop's own clusters hold.
        group_size: The config's, but at most a drop's subcarriers.
        samples: How many subcarriers or draws the config ties into one problem; None for one.
    """

    config: ProblemConfig
    power: Tensor
    noise: Tensor
    antenna_power: Tensor | None
    cluster_size: float | None
    rx_antennas: int | None
    streams: int | None
    group_size: int
    samples: int | None

    @property
    def _has_cluster_rule(self) -> bool:
        return self.cluster_size is not None or self.config.cluster_gap_db is not None

    def problems(
        self,
        drop: DropReader,
        index: int = 0,
        *,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
    ) -> Problems:
        """Return the middle subcarrier of the drop with number `index`, with no batch axis.

        With `samples`, it is that many around the middle. Where the config chooses clusters,
        `serving` holds the links that they are chosen from.
        """
        # Refuse a problem that is too large before making its channels.
        count = self.samples or 1
        self.require_memory(drop, count, dtype)
        drop, first = self.observe(drop, index), drop.subcarriers // 2 - count // 2
        channels, estimates = (
            drop.read(first, first + count),
            drop.read_estimates(first, first + count),
        )
        serving = self.own_clusters(drop)
        if serving is None:
            serving = self.clusters(self.gains(channels).mean(0))
        if self.samples is None:
            channels = channels[0]
            estimates = estimates and Estimates._make(
                None if z is None else z[0] for z in estimates
            )
        return self.build(
            channels,
            estimates,
            serving,
            drop.weights,
            samples=self.samples,
            device=device,
            dtype=dtype,
        )

    def build(
        self,
        channels: Tensor,
        estimates: Estimates | None,
        serving: Tensor,
        weights: Tensor | None,
        *,
        samples: int | None = None,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
    ) -> Problems:
        """Return the problems of tensors already read, whose leading axes broadcast as a batch.

        With `samples`, channels and estimates have that axis too.
        """
        sampling: dict[str, Any] = {}
        if samples is not None:
            sampling = {"power_limit": self.config.power_limit, "rate": self.config.rate}
            sampling |= {"samples": samples, "group_size": self.group_size}
        truth = Problem(
            channels.to(device, dtype).contiguous(),
            power=self.power,
            noise=self.noise,
            serving=serving,
            weights=weights,
            objective=self.config.objective,
            antenna_power=self.antenna_power,
            rx_antennas=self.rx_antennas,
            streams=self.streams,
            **sampling,
        )
        if estimates is None:
            return Problems(truth, truth)
        known = estimates._replace(channels=estimates.channels.to(device, dtype).contiguous())
        return Problems(truth.replace(**known._asdict()), truth)

    def observe(self, drop: DropReader, index: int) -> DropReader:
        """Return the drop with number `index`, with the estimation error that was asked for."""
        if self.config.estimation_error_db is None:
            return drop
        return with_error(drop, self.config.estimation_error_db, drop_seed(self.config.seed, index))

    def own_clusters(self, drop: DropReader) -> Tensor | None:
        """Return the drop's serving mask, unless it has none or a rule replaces it."""
        return None if self._has_cluster_rule else drop.serving

    def gains(self, channels: Tensor) -> Tensor:
        """Return the RSRP `[..., B, K]`. Clusters follow the true gains, which change slowly."""
        return rsrp(channels, rx_antennas=self.rx_antennas)

    def clusters(self, gains: Tensor) -> Tensor:
        """Return the serving mask for linear gains `[..., B, K]`, or the links to choose from."""
        size: Any = None if self.config.chooses_clusters else self.cluster_size
        if size is None and self.config.cluster_gap_db is None:
            return torch.ones_like(gains, dtype=torch.bool)
        return select_clusters_by_rsrp(gains, size, gap_db=self.config.cluster_gap_db)

    def chosen_clusters(self, design: Problem) -> Tensor:
        """Choose among the links of `design.serving`, if the config `chooses_clusters`."""
        rule, most = self.config.clusters, self.config.max_users
        choose = strongest_clusters if rule == "strongest" else optimize_clusters
        size: dict[str, Any] = {"mean_size" if rule.endswith("mean") else "size": self.cluster_size}
        return choose(design, **size, max_users=most)

    def require_memory(
        self, drop: DropReader, samples: int, dtype: torch.dtype, copies: int = 1
    ) -> None:
        """Refuse a problem of `samples` of the drop's subcarriers or draws that would not fit."""
        try:
            require_problem_memory((samples, *self.solved_shape(drop)), dtype, copies)
        except ValueError as error:
            if samples > 1:
                key = "group_size" if samples == self.group_size else "tied_samples"
                error.add_note(f"{samples} subcarriers or draws are solved together: lower {key}")
            raise

    def solved_shape(self, drop: DropReader) -> tuple[int, int, int]:
        """Return the `(B, K, M)` that memory grows with: each receive antenna counts as a user."""
        stations, users, antennas = drop.shape
        return stations, users * (self.rx_antennas or 1), antennas


def _streams(value: Any, rx_antennas: int | None) -> int | None:
    if value is not None and check_int("streams", value, 1) > (rx_antennas or 1):
        raise ValueError(
            f"streams={value} needs as many antennas at each user, and these have "
            f"{rx_antennas or 1}: set channels.rx_antennas, or name an rx_antenna axis of the file"
        )
    return rx_antennas and (value or rx_antennas)


def _cluster_size(value: Any, stations: int, is_mean: bool) -> float:
    if value == "all":
        return stations
    if isinstance(value, float) and is_mean:
        check_number("cluster_size", value, minimum=1)
    elif isinstance(value, int):
        check_int("cluster_size", value, 1)
    else:
        hint = " (clusters=optimized_mean takes fractions)" if isinstance(value, float) else ""
        raise TypeError(f"cluster_size must be a whole number, all or auto; got {value!r}{hint}")
    if value > stations:
        raise ValueError(
            f"cluster_size={value} is larger than the network, which has {stations} "
            f"BS{'' if stations == 1 else 's'}; cluster_size=all uses every BS"
        )
    return value


def _watts(name: str, dbm: Any, count: int, owner: str) -> Tensor:
    levels = dbm if isinstance(dbm, list) else [dbm]
    if isinstance(dbm, list) and len(dbm) != count:
        raise ValueError(
            f"{name} must be one number, or one per {owner} ({count}); got {len(dbm)}. To sweep, "
            "list the values without brackets, and add --multirun"
        )
    levels = [check_number(name, level, minimum=-300, maximum=300) for level in levels]
    return dbm_to_watts(torch.tensor(levels, dtype=torch.float64)).expand(count)
