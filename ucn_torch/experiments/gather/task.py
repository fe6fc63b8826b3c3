"""`ucn-gather`: sum up and compare the runs of a sweep, in tables and plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ucn_torch.experiments.gather.plots import plot_rate_cdfs, plot_sweep
from ucn_torch.experiments.gather.pooling import (
    Pair,
    SweepPoint,
    equal_rate_sizes,
    pair_up,
    pool_seeds,
)
from ucn_torch.experiments.gather.runs import Run, find_runs, varying_settings
from ucn_torch.experiments.store import remove_outputs
from ucn_torch.experiments.tables import Table, is_number, show

_RUN_COLUMNS = (
    "drops",
    "sum_rate",
    "start_sum_rate",
    "median_user_rate",
    "p5_user_rate",
    "seconds",
    "geometric_mean_rate",
    "least_user_rate",
    "users_off",
    "sum_rate_on_estimates",
    "hardening_sum_rate",
    "least_rate_upper_bound",
    "cluster_seconds",
    "feasible",
    "total_power_watts",
    "power_lower_bound_watts",
)
# The heading and the format of each printed column.
_PRINTED = {
    "drops": ("drops", "d"),
    "sum_rate": ("sum rate", ".3f"),
    "sum_rate_ci95": ("± (95%)", ".3f"),
    "sum_rate_on_estimates": ("expected", ".3f"),
    "hardening_sum_rate": ("hardening", ".3f"),
    "median_user_rate": ("median user", ".3f"),
    "p5_user_rate": ("5% user", ".3f"),
    "geometric_mean_rate": ("geo. mean", ".3f"),
    "least_user_rate": ("least", ".3f"),
    "users_off": ("off", ".3g"),
    "feasible": ("rates met", ".0%"),
    "total_power_watts": ("power (W)", ".4g"),
    "strongest_size_at_equal_rate": ("strongest need", ".2f"),
    "seconds_per_drop": ("s per drop", ".3g"),
    "cluster_seconds_per_drop": ("s to choose", ".3g"),
}
_PRINTED_OF_PAIRS = {
    "shared_drops": ("shared drops", "d"),
    "sum_rate_difference": ("sum rate", "+.3f"),
    "sum_rate_ci95": ("± (95%)", ".3f"),
    "drops_won": ("drops won", "d"),
    "geometric_mean_rate_difference": ("geo. mean", "+.3f"),
    "geometric_mean_rate_ci95": ("± (95%)", ".3f"),
}
_CDFS = {"user_rates": "gathered_cdf", "hardening_rates": "gathered_hardening_cdf"}


class Gathered(NamedTuple):
    """The tables to print, and the folder of the files. `differences` may have no rows."""

    means: Table
    differences: Table
    folder: Path


def gather(folders: Sequence[Path], *, x: str | None, output_dir: Path | None) -> Gathered:
    runs = find_runs(folders)
    keys = varying_settings(runs)
    points = pool_seeds(runs, keys)
    if x is None:
        numeric = [key for key in keys if all(is_number(point.settings[key]) for point in points)]
        numeric = [key for key in numeric if not key.endswith("_crc")]
        x = "power_dbm" if "power_dbm" in numeric else next(iter(numeric), None)
    elif x not in keys:
        raise ValueError(f"--x must be a setting that varies ({', '.join(keys)}); got {x!r}")
    folder, pairs = output_dir or folders[0], pair_up(points)
    sizes = zip(points, equal_rate_sizes(points), strict=True)
    rows = [point.figures() | {"strongest_size_at_equal_rate": size} for point, size in sizes]
    table = Table.of(point.settings | row for point, row in zip(points, rows, strict=True))
    table.write_csv(folder / "gathered.csv")
    Table.of(_run_row(run, keys) for run in runs).write_csv(folder / "gathered_runs.csv")
    # What an earlier gathering wrote must not stand beside other runs' tables.
    plots = (f"{stem}.{kind}" for stem in _CDFS.values() for kind in ("png", "pdf"))
    remove_outputs(folder, ["gathered_pairs.csv", *plots])
    if pairs:
        Table.of(map(_pair_row, pairs)).write_csv(folder / "gathered_pairs.csv")
    plot_sweep(points, x, folder / "gathered")
    for rates, stem in _CDFS.items():
        if drawn := [point for point in points if rates in point.per_drop]:
            plot_rate_cdfs(drawn, x, rates, folder / stem)
    means = _formatted(keys, [point.settings for point in points], rows, _PRINTED)
    return Gathered(means, _differences(keys, pairs), folder)


def _run_row(run: Run, keys: Sequence[str]) -> dict[str, Any]:
    return {
        **{key: run.settings.get(key) for key in keys},
        "seed": run.result["settings"]["seed"],
        **{column: run.result.get(column) for column in _RUN_COLUMNS},
        "folder": str(run.folder),
    }


def _pair_row(pair: Pair) -> dict[str, Any]:
    against = {f"against.{key}": value for key, value in _solver_of(pair.against).items()}
    return pair.point.settings | against | pair.figures


def _solver_of(point: SweepPoint) -> dict[str, Any]:
    return {key: value for key, value in point.settings.items() if key not in point.network}


def _differences(keys: Sequence[str], pairs: Sequence[Pair]) -> Table:
    """Return each point against the one of its network with the highest sum rate."""

    def rank(point: SweepPoint) -> tuple[float, str]:
        return point.estimate("sum_rate")[0] or 0.0, show(point.settings)

    best: dict[str, Pair] = {}
    for pair in pairs:
        key = show(pair.point.settings)
        if rank(pair.against) > rank(best[key].against if key in best else pair.point):
            best[key] = pair
    settings = [pair.point.settings | {"against": _name(pair)} for pair in best.values()]
    figures = [pair.figures for pair in best.values()]
    return _formatted([*keys, "against"], settings, figures, _PRINTED_OF_PAIRS)


def _name(pair: Pair) -> str:
    """Name `against` by its method, and the options in which it differs."""
    own, other = _solver_of(pair.point), _solver_of(pair.against)
    differing = (
        f"{key.rpartition('.')[2]}={show(value)}"
        for key, value in other.items()
        if key != "method" and value not in (None, own[key])
    )
    return " ".join([other["method"], *differing])


def _formatted(
    keys: Sequence[str],
    settings: Sequence[dict[str, Any]],
    rows: Sequence[dict[str, Any]],
    columns: dict[str, tuple[str, str]],
) -> Table:
    shown = [name for name in columns if any(row[name] is not None for row in rows)]
    cells = [
        [
            *("" if values[key] is None else show(values[key]) for key in keys),
            *("" if row[name] is None else format(row[name], columns[name][1]) for name in shown),
        ]
        for values, row in zip(settings, rows, strict=True)
    ]
    return Table((*keys, *(columns[name][0] for name in shown)), cells)
