"""`ucn-reproduce`: redraw the paper's figures, and say which of its claims hold."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from ucn_torch._support.atomic import write_text
from ucn_torch._support.checks import check_choice, check_int, check_number
from ucn_torch.channels.uma import UMaDrop
from ucn_torch.cli import main as entry_points
from ucn_torch.cli.channels import open_drops
from ucn_torch.cli.console import print_table, progress_bar, say
from ucn_torch.cli.machine import choose_dtype, use_machine
from ucn_torch.cli.output import output_folder, plain, save_config
from ucn_torch.experiments.paper.cache import Cache
from ucn_torch.experiments.paper.layout import Layout
from ucn_torch.experiments.paper.report import FIGURES, Report
from ucn_torch.experiments.paper.results import Plan, Solved
from ucn_torch.experiments.paper.settings import COMPARED_ITERATIONS, Settings
from ucn_torch.experiments.paper.solver import Solver
from ucn_torch.experiments.paper.tables import claims_table
from ucn_torch.experiments.plots.paper import plot_chart
from ucn_torch.experiments.plots.paper_layout import plot_layout
from ucn_torch.experiments.run.drops import Drops
from ucn_torch.experiments.run.network import describe_network
from ucn_torch.experiments.run.store import claim_folder

_GENERATED_DROPS = 3
_DEFAULT_PARENT = Path("outputs/reproduce")
_SUMMARY = "summary.json"
_OUTPUTS = (
    _SUMMARY,
    "config.yaml",
    *(f"{name}.{suffix}" for name in ("claims", "study") for suffix in ("md", "csv")),
    *(f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf", "csv")),
)

main = entry_points.reproduce


def reproduce(config: DictConfig) -> None:
    folder = output_folder(config, _OUTPUTS)
    cache = Cache(_cache_folder(config, folder))
    with use_machine(config) as device:
        dtype = choose_dtype(config.dtype)
        drops = _open(config)
        first = drops[0]
        names = _figure_names(plain(config)["figure"], has_positions=isinstance(first, UMaDrop))
        settings = _settings(config, drops)
        sources: dict[float | None, Drops] = {None: drops}
        for distance in settings.site_distances:
            moved = config.copy()
            moved.channels.site_distance = distance
            sources[distance] = _open(moved)
        plan = Plan(settings.drops)
        Report.of(names, settings, plan)
        say(drops.description)
        if first.subcarriers > 1:
            say(f"Using subcarrier {first.subcarriers // 2} of {first.subcarriers}.")
        with claim_folder(folder):
            solved = _solve(Solver(settings, sources, cache, device=device, dtype=dtype), plan)
            report = Report.of(names, settings, solved)
            with tempfile.TemporaryDirectory(prefix=".drawing-", dir=folder) as name:
                work = Path(name)
                if "layout" in names and isinstance(first, UMaDrop):
                    layout = Layout.of(first, settings.cluster_size)
                    plot_layout(layout, work / "layout")
                    write_text(work / "layout.csv", layout.table().csv())
                _write_report(report, settings, work)
                save_config(config, work)
                write_text(work / _SUMMARY, _summary(names, settings, solved, device))
                _publish(work, folder)
    if report.claims:
        header, rows, _ = claims_table(report.claims)
        print_table(header, [[row[0].strip("`"), *row[1:]] for row in rows])
    say(f"Results are in {folder}")


def _cache_folder(config: DictConfig, folder: Path) -> Path:
    if config.cache_dir is None:
        # The default output_dir is new each time, and the same command must still go on.
        return (_DEFAULT_PARENT if folder.parent == _DEFAULT_PARENT else folder) / "cache"
    if not isinstance(config.cache_dir, str) or not config.cache_dir:
        raise ValueError(f"cache_dir must be the path of a folder, got {config.cache_dir!r}")
    return Path(config.cache_dir).expanduser()


def _open(config: DictConfig) -> Drops:
    count = None if config.drops is None else check_int("drops", config.drops, 1)
    drops = open_drops(config.channels, seed=config.seed, drops=None)
    if drops.files is None:
        return replace(drops, count=count or _GENERATED_DROPS)
    # A preset's count must not be an error for fewer files.
    return replace(drops, count=min(len(drops), count or len(drops)))


def _figure_names(chosen: Any, *, has_positions: bool) -> list[str]:
    if chosen == "all":
        return [name for name in FIGURES if has_positions or name != "layout"]
    names = chosen if isinstance(chosen, list) and chosen else [chosen]
    if "layout" in names and not has_positions:
        raise ValueError("figure=layout needs positions, which only channels=uma has")
    return [check_choice("figure", name, FIGURES) for name in names]


def _settings(config: DictConfig, drops: Drops) -> Settings:
    options, first = plain(config), drops[0]
    if first.serving is not None:
        key = "serving_key" if drops.files else "pilots"
        raise ValueError(f"the figures choose their own clusters: remove channels.{key}")
    if first.rx_antennas is not None:
        raise ValueError(f"the paper's users have one antenna, and these have {first.rx_antennas}")
    noise_dbm = check_number("noise_dbm", options["noise_dbm"])
    network = describe_network(
        first,
        power_dbm=0,
        noise_dbm=noise_dbm,
        cluster_size=options["cluster_size"],
        cluster_gap_db=None,
    )
    powers = _numbers("powers_dbm", options["powers_dbm"], minimum=-300, maximum=300)
    if not powers:
        raise ValueError("powers_dbm needs at least one power")
    distances = _numbers("site_distances", options["site_distances"], above=0)
    return Settings(
        shape=first.shape,
        drops=len(drops),
        reading_drops=min(len(drops), check_int("reading_drops", config.reading_drops, 1)),
        seed=config.seed,
        noise_dbm=noise_dbm,
        powers_dbm=powers,
        cluster_size=network.cluster_size or first.shape[0],
        iterations=check_int("iterations", config.iterations, 2),
        long_iterations=check_int("long_iterations", config.long_iterations, COMPARED_ITERATIONS),
        site_distances=distances if isinstance(first, UMaDrop) else (),
    )


def _numbers(name: str, values: Any, **limits: float) -> tuple[float, ...]:
    listed = values if isinstance(values, list) else [values]
    return tuple(sorted({check_number(name, value, **limits) for value in listed}))


def _solve(solver: Solver, plan: Plan) -> Solved:
    total, done = sum(plan.needs.values()), 0
    try:
        with progress_bar() as bar:
            task = bar.add_task("Solving", total=total)

            def report(drop: int) -> None:
                nonlocal done
                done += 1
                bar.advance(task)
                # A log has no bar, so these lines are all the progress that it shows.
                if done == sum(min(count, drop + 1) for count in plan.needs.values()):
                    say(f"Drop {drop}: {done} of {total} solves, {solver.solved.reused} reused")

            return solver.carry_out(plan.needs, report)
    except BaseException as stop:
        if done:
            stop.add_note(f"{done} of {total} solves kept; repeat the command to go on")
        raise


def _write_report(report: Report, settings: Settings, folder: Path) -> None:
    for name, chart in report.charts.items():
        plot_chart(name, chart, folder / name)
    for name, text in report.texts(settings).items():
        write_text(folder / name, text)


def _summary(names: list[str], settings: Settings, solved: Solved, device: torch.device) -> str:
    records = [record for listed in solved.records.values() for record in listed]
    summary = {
        "format": "ucn-torch-reproduce",
        "format_version": 1,
        "figures": names,
        "drops": settings.drops,
        "shape": settings.shape,
        "device": str(device),
        "threads": torch.get_num_threads(),
        "solves": len(records),
        "reused": solved.reused,
        "cpu_seconds": round(sum(record.cpu_seconds for record in records), 3),
    }
    return json.dumps(summary, indent=2) + "\n"


def _publish(work: Path, folder: Path) -> None:
    """Replace all earlier outputs, so that none of other settings stays among the new ones."""
    for name in _OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    for name in reversed(_OUTPUTS):
        if (work / name).exists():
            (work / name).replace(folder / name)
