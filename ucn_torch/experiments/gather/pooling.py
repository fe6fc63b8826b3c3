"""Pool the runs that differ only in their seeds, and compare the pools on the drops they share."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from ucn_torch.experiments.gather.runs import Run, group_runs, sort_key
from ucn_torch.experiments.run.arrays import StoredArray
from ucn_torch.experiments.run.result import method_of
from ucn_torch.experiments.statistics import fairness, half_width_95, percentiles

# A generated drop's run seed, or None for a stored one, and its number.
DropId = tuple[int | None, int]

_FAIRNESS = ("geometric_mean_rate", "least_user_rate", "users_off")
_RUN_MEANS = ("sum_rate_on_estimates", "hardening_sum_rate", "mean_cluster_size", "feasible")
# Means over the problems whose rates are met.
_POWERS = ("total_power_watts", "power_lower_bound_watts")
# With the method and its options, these change how a drop is solved, and not the network.
_OF_THE_SOLVER = (
    "method",
    "objective",
    "warm_start",
    "dtype",
    "clusters",
    "group_size",
    "rate",
    "tied_samples",
    "design_subcarriers",
)
_COMPARED = ("sum_rate", "geometric_mean_rate")


@dataclass(frozen=True)
class SweepPoint:
    """The runs that differ only in their seed.

    Attributes:
        settings: The values of the settings that vary in the sweep.
        runs: Those runs.
        per_drop: Each figure of each distinct drop: `sum_rate`, those of fairness, and every
            user's rate as `user_rates` and `hardening_rates`. A figure that a run lacks is absent.
    """

    settings: dict[str, Any]
    runs: Sequence[Run]
    per_drop: dict[str, dict[DropId, Any]]

    @property
    def method(self) -> str:
        return method_of(self.runs[0].result)

    @property
    def network(self) -> dict[str, Any]:
        """The settings that another point must share for the two to be compared."""
        return {k: v for k, v in self.settings.items() if k.partition(".")[0] not in _OF_THE_SOLVER}

    def values(self, name: str) -> np.ndarray | None:
        """Return a figure of all drops, `[drops]` or `[drops, K]`."""
        return np.array(list(self.per_drop[name].values())) if name in self.per_drop else None

    def estimate(self, name: str) -> tuple[float | None, float | None]:
        """Return a figure's mean over the drops, and half the width of its 95% interval."""
        return _estimate(list(self.per_drop.get(name, {}).values()))

    def figures(self) -> dict[str, Any]:
        """Return the columns of `gathered.csv`."""
        results = [run.result for run in self.runs]
        drops = [result["drops"] for result in results]

        def mean_of_runs(name: str) -> float | None:
            known = all(name in result for result in results)
            return fmean([result[name] for result in results], drops) if known else None

        def mean_if_feasible(name: str) -> float | None:
            met = [result for result in results if result.get("feasible")]
            counts = [result["feasible"] * result["drops"] for result in met]
            return fmean([result[name] for result in met], counts) if met else None

        choosing = [result["cluster_seconds"] for result in results if "cluster_seconds" in result]
        rates, (mean, half_width) = self.values("user_rates"), self.estimate("sum_rate")
        of_runs = {name: mean_of_runs(name) for name in ("median_user_rate", "p5_user_rate")}
        return {
            "runs": len(results),
            "drops": len(self.per_drop["sum_rate"]),
            "sum_rate": mean,
            "sum_rate_ci95": half_width,
            **(of_runs if rates is None else percentiles(rates)),
            "seconds_per_drop": sum(result["seconds"] for result in results) / sum(drops),
            **{name: self.estimate(name)[0] for name in _FAIRNESS},
            **{name: mean_of_runs(name) for name in _RUN_MEANS},
            **{name: mean_if_feasible(name) for name in _POWERS},
            "cluster_seconds_per_drop": sum(choosing) / sum(drops) if choosing else None,
        }


@dataclass(frozen=True)
class Pair:
    """`point` less `against` on the drops that both solved, under the columns of the CSV file."""

    point: SweepPoint
    against: SweepPoint
    figures: dict[str, Any]


def equal_rate_sizes(points: Sequence[SweepPoint]) -> list[float | None]:
    """Return for each optimized point the size at which the strongest BSs give its objective.

    That is interpolated in a sweep over `cluster_size`, and None outside its range.
    """

    def figures(point: SweepPoint) -> tuple[float, float | None]:
        result = point.runs[0].result
        size = fmean(run.result["mean_cluster_size"] for run in point.runs)
        name = result["history_of"]
        return size, point.estimate("least_user_rate" if name == "least_rate" else name)[0]

    def equal_size(point: SweepPoint) -> float | None:
        settings, (_, rate) = point.settings, figures(point)
        if settings.get("clusters", "strongest") == "strongest" or rate is None:
            return None
        wanted = settings | {"clusters": "strongest", "cluster_size": None}
        curve = [figures(one) for one in points if one.settings | {"cluster_size": None} == wanted]
        for (size, low), (larger, high) in pairwise(sorted(curve)):
            if low is not None and high is not None and low <= rate <= high and low < high:
                return size + (larger - size) * (rate - low) / (high - low)
        return None

    return list(map(equal_size, points))


def pool_seeds(runs: Sequence[Run], keys: Sequence[str]) -> list[SweepPoint]:
    """Return one point for each combination of `keys`, sorted by their values."""
    points = [_pool(group, keys) for group in group_runs(runs, keys)]
    return sorted(points, key=lambda point: [sort_key(value) for value in point.settings.values()])


def pair_up(points: Sequence[SweepPoint]) -> list[Pair]:
    """Compare, in both orders, all points on one network that have a drop in common."""
    pairs = []
    for point, against in permutations(points, 2):
        if point.network == against.network and (shared := _shared(point, against, "sum_rate")):
            _warn_if_channels_differ(point, against)
            figures: dict[str, Any] = {"shared_drops": len(shared)}
            for name in _COMPARED:
                gaps = [own - other for own, other in _shared(point, against, name)]
                figures[f"{name}_difference"], figures[f"{name}_ci95"] = _estimate(gaps)
            figures["drops_won"] = sum(own > other for own, other in shared)
            pairs.append(Pair(point, against, figures))
    return pairs


def _shared(point: SweepPoint, against: SweepPoint, name: str) -> list[tuple[float, float]]:
    own, other = point.per_drop.get(name, {}), against.per_drop.get(name, {})
    return [(float(own[drop]), float(other[drop])) for drop in own if drop in other]


def _warn_if_channels_differ(*points: SweepPoint) -> None:
    seen: dict[tuple[int | None, int], Run] = {}
    for run in sorted((run for point in points for run in point.runs), key=lambda run: run.folder):
        first = seen.setdefault((_seed(run), run.result["drops"]), run)
        if first.result["checksum"]["channels"] != run.result["checksum"]["channels"]:
            warnings.warn(
                f"{first.folder} and {run.folder} are paired by their settings, but their "
                "channels differ: a changed file, another version, or another machine's rounding",
                stacklevel=2,
            )
            return


def _estimate(values: Sequence[float]) -> tuple[float | None, float | None]:
    return fmean(values) if values else None, half_width_95(values) if len(values) > 1 else None


def _seed(run: Run) -> int | None:
    # A seed does not change the drops of a file.
    return None if run.settings["channels"] == "file" else run.result["settings"]["seed"]


def _pool(runs: Sequence[Run], keys: Sequence[str]) -> SweepPoint:
    read = [_per_drop(run) for run in runs]
    per_drop = {}
    for name in (name for name in read[0] if all(name in figures for figures in read)):
        # A drop that was solved twice counts once.
        repeats = defaultdict(list)
        for run, figures in zip(runs, read, strict=True):
            for index, value in enumerate(figures[name]):
                repeats[_seed(run), index].append(value)
        per_drop[name] = {drop: sum(values) / len(values) for drop, values in repeats.items()}
    return SweepPoint({key: runs[0].settings.get(key) for key in keys}, runs, per_drop)


def _per_drop(run: Run) -> dict[str, Any]:
    result = run.result
    figures: dict[str, Any] = {}
    for name in ("user_rates", "hardening_rates"):
        if f"{name}.npy" in result["files"]:
            rates = _read_rates(run.folder / f"{name}.npy", result["drops"], result["users"])
            figures |= {} if rates is None else {name: rates}
    is_unweighted = run.settings.get("channels.weights_key") is None
    if result["format_version"] == 1 and is_unweighted and "user_rates" in figures:
        result = result | fairness(figures["user_rates"], np.ones_like(figures["user_rates"]))
    lists = {name: result.get(f"{name}_per_drop") for name in ("sum_rate", *_FAIRNESS)}
    return figures | {name: values for name, values in lists.items() if values is not None}


def _read_rates(path: Path, drops: int, users: int) -> np.ndarray | None:
    """Return each user's mean rate `[drops, users]`."""
    try:
        stored = StoredArray(path)
        if len(stored.shape) == 2:
            return stored[:].astype(np.float64).reshape(drops, users)
        means = [stored[drop].mean(0, dtype=np.float64) for drop in range(stored.shape[0])]
        return np.reshape(means, (drops, users))
    except (OSError, ValueError, EOFError):
        warnings.warn(f"{path} is missing or damaged, so its curve is left out", stacklevel=2)
        return None
