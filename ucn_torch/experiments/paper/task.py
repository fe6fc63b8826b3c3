"""`ucn-reproduce`: redraw the paper's figures, and say which of its claims hold."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ucn_torch._support.checks import check_choice, check_int, check_number
from ucn_torch.channels.uma import UMaDrop
from ucn_torch.experiments.command import CONFIG, Command, noting
from ucn_torch.experiments.drops import Drops, open_drops
from ucn_torch.experiments.paper.layout import DropLayout, plot_layout
from ucn_torch.experiments.paper.plan import COMPARED_ITERATIONS, PaperSettings, Plan, SolvedPlan
from ucn_torch.experiments.paper.report import FIGURES, Report
from ucn_torch.experiments.paper.solver import PlanSolver, SolveCache
from ucn_torch.experiments.problem_config import ProblemConfig
from ucn_torch.experiments.store import RecordFormat, claim_folder, publish

_SUMMARY_FORMAT = RecordFormat("ucn-reproduce", 1, "ucn-torch-reproduce")
_GENERATED_DROPS = 3
_DEFAULT_PARENT = Path("outputs/reproduce")
_SUMMARY = "summary.json"
_OUTPUTS = (
    _SUMMARY,
    CONFIG,
    *(f"{name}.{suffix}" for name in ("claims", "study") for suffix in ("md", "csv")),
    *(f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf", "csv")),
)


def reproduce(command: Command) -> tuple[Report, Path]:
    """Solve what the cache lacks, write the figures, and return them with their folder."""
    options, folder = command.options, command.output_folder(_OUTPUTS)
    cache = SolveCache(_cache_folder(options["cache_dir"], folder))
    drops = _open(command)
    first = drops[0]
    names = _figure_names(options["figure"], has_positions=isinstance(first, UMaDrop))
    settings = _settings(options, drops)
    sources: dict[float | None, Drops] = {None: drops}
    sources |= {far: _open(command, site_distance=far) for far in settings.site_distances}
    solver = PlanSolver(settings, sources, cache, device=command.device, dtype=command.dtype)
    plan = Plan(settings.drops)
    Report.of(names, settings, plan)
    command.say(drops.description)
    if first.subcarriers > 1:
        command.say(f"Using subcarrier {first.subcarriers // 2} of {first.subcarriers}.")
    with claim_folder(folder):
        solved = _solve(solver, plan, command)
        report = Report.of(names, settings, solved)
        with tempfile.TemporaryDirectory(prefix=".drawing-", dir=folder) as name:
            work = Path(name)
            if "layout" in names and isinstance(first, UMaDrop):
                layout = DropLayout.of(first, settings.cluster_size)
                plot_layout(layout, work / "layout")
                layout.table().write_csv(work / "layout.csv")
            report.write(settings, work)
            command.save_config(work)
            _SUMMARY_FORMAT.write(
                work / _SUMMARY, _summary(names, settings, solved, command.device)
            )
            publish(work, folder, _OUTPUTS, [path.name for path in work.iterdir()])
    return report, folder


def _cache_folder(cache_dir: Any, folder: Path) -> Path:
    if cache_dir is None:
        # The default output_dir is new each time, and the same command must still resume.
        return (_DEFAULT_PARENT if folder.parent == _DEFAULT_PARENT else folder) / "cache"
    if not isinstance(cache_dir, str) or not cache_dir:
        raise ValueError(f"cache_dir must be the path of a folder, got {cache_dir!r}")
    return Path(cache_dir).expanduser()


def _open(command: Command, **changes: float) -> Drops:
    wanted, channels = command.options["drops"], command.choice("channels") | changes
    count = None if wanted is None else check_int("drops", wanted, 1)
    seed, generated = command.options["seed"], count or _GENERATED_DROPS
    drops = open_drops(channels, seed=seed, drops=None, generated=generated)
    # A preset's count must not be an error for fewer files.
    return replace(drops, count=min(len(drops), count or len(drops)))


def _figure_names(chosen: Any, *, has_positions: bool) -> list[str]:
    if chosen == "all":
        return [name for name in FIGURES if has_positions or name != "layout"]
    names = chosen if isinstance(chosen, list) and chosen else [chosen]
    if "layout" in names and not has_positions:
        raise ValueError("figure=layout needs positions, which only channels=uma has")
    return [check_choice("figure", name, FIGURES) for name in names]


def _settings(options: dict[str, Any], drops: Drops) -> PaperSettings:
    first = drops[0]
    if first.serving is not None:
        key = "serving_key" if drops.files else "pilots"
        raise ValueError(f"the figures choose their own clusters: remove channels.{key}")
    if first.rx_antennas is not None:
        raise ValueError(f"the paper's users have one antenna, and these have {first.rx_antennas}")
    noise_dbm = check_number("noise_dbm", options["noise_dbm"])
    size = ProblemConfig(cluster_size=options["cluster_size"]).builder(first).cluster_size
    powers = _numbers("powers_dbm", options["powers_dbm"], minimum=-300, maximum=300)
    if not powers:
        raise ValueError("powers_dbm needs at least one power")
    distances = _numbers("site_distances", options["site_distances"], above=0)
    return PaperSettings(
        shape=first.shape,
        drops=len(drops),
        reading_drops=min(len(drops), check_int("reading_drops", options["reading_drops"], 1)),
        seed=options["seed"],
        noise_dbm=noise_dbm,
        powers_dbm=powers,
        cluster_size=int(size or first.shape[0]),
        iterations=check_int("iterations", options["iterations"], 2),
        long_iterations=check_int(
            "long_iterations", options["long_iterations"], COMPARED_ITERATIONS
        ),
        site_distances=distances if isinstance(first, UMaDrop) else (),
    )


def _numbers(name: str, values: Any, **limits: float) -> tuple[float, ...]:
    listed = values if isinstance(values, list) else [values]
    return tuple(sorted({check_number(name, value, **limits) for value in listed}))


def _solve(solver: PlanSolver, plan: Plan, command: Command) -> SolvedPlan:
    total, done = sum(plan.needs.values()), 0

    def report(drop: int) -> None:
        nonlocal done
        done += 1
        set_progress(done)
        # A log has no bar, so these lines are all the progress that it shows.
        if done == sum(min(count, drop + 1) for count in plan.needs.values()):
            command.say(f"Drop {drop}: {done} of {total} solves, {solver.solved.reused} reused")

    def kept() -> str | None:
        return f"{done} of {total} solves kept; repeat the command to resume" if done else None

    with noting(kept), command.progress("solving", total) as set_progress:
        return solver.carry_out(plan.needs, report)


def _summary(
    names: list[str], settings: PaperSettings, solved: SolvedPlan, device: torch.device
) -> dict[str, Any]:
    records = [record for listed in solved.records.values() for record in listed]
    return {
        "figures": names,
        "drops": settings.drops,
        "shape": settings.shape,
        "device": str(device),
        "threads": torch.get_num_threads(),
        "solves": len(records),
        "reused": solved.reused,
        "cpu_seconds": round(sum(record.cpu_seconds for record in records), 3),
    }
