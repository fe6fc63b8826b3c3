"""`ucn-benchmark`: time the methods side by side, or measure cases of speed and memory."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

from ucn_torch._support.atomic import write_text
from ucn_torch._support.checks import check_choice, check_int
from ucn_torch.experiments.benchmark.comparison import MethodComparison
from ucn_torch.experiments.benchmark.methods import all_names, build_chosen, build_methods
from ucn_torch.experiments.benchmark.plots import plot_record
from ucn_torch.experiments.benchmark.record import (
    BENCHMARK_FORMAT,
    RECORD,
    describe_hardware,
    read_record,
)
from ucn_torch.experiments.benchmark.tables import heading, tables_of
from ucn_torch.experiments.benchmark.targets import CASES
from ucn_torch.experiments.benchmark.workload import Workload
from ucn_torch.experiments.command import CONFIG, Command, noting
from ucn_torch.experiments.drops import open_drops
from ucn_torch.experiments.problem_config import ProblemConfig
from ucn_torch.experiments.store import Record, claim_folder, remove_outputs
from ucn_torch.experiments.tables import Table
from ucn_torch.problem import SAMPLE_FIELDS, Problem, optional_fields

_DEFAULT_DROPS = 3
_VIEWS = tuple(f"benchmark.{kind}" for kind in ("csv", "md", "png", "pdf"))
_OUTPUTS = (RECORD, *_VIEWS, CONFIG)


def benchmark(command: Command) -> tuple[Record, Path]:
    """Measure, and return the record and its folder. A stop keeps the drops or cases before it."""
    options, folder = command.options, command.output_folder(_OUTPUTS)
    workload = _workload(command)
    command.say(workload.drops.description)
    record: Record = {}
    about = {
        "hardware": describe_hardware(workload.device, workload.dtype),
        "shape": dict(
            zip(("base_stations", "users", "antennas"), workload.drops[0].shape, strict=True)
        ),
    }
    measure = _compare_methods if options["targets"] is None else _measure_cases
    kept = noting(lambda: f"what was finished is in {folder}" if record else None)
    with claim_folder(folder), kept, closing(measure(command, workload)) as steps:
        for entries in steps:
            if not record:
                remove_outputs(folder, _OUTPUTS)
                command.save_config(folder)
            record = about | entries
            BENCHMARK_FORMAT.write(folder / RECORD, record)
            _write_views(record, folder)
    return record, folder


def show(command: Command) -> tuple[Record, Path]:
    """Write the tables and plot of a stored record, and return it and their folder."""
    path, folder = Path(str(command.options["show"])).expanduser(), command.output_folder(_VIEWS)
    try:
        record = read_record(path)
        heading(record)
        with claim_folder(folder):
            _write_views(record, folder)
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"the record in {path} is damaged: {error!r}") from None
    return record, folder


def _write_views(record: Record, folder: Path) -> None:
    markdown = "\n".join(table.markdown() for table in tables_of(record))
    plot_record(record, folder / "benchmark")
    rows = record.get("targets") or record["methods"]
    brief = ({key: row[key] for key in row if key != "details"} for row in rows)
    Table.of(brief).write_csv(folder / "benchmark.csv")
    write_text(folder / "benchmark.md", markdown)


def _workload(command: Command) -> Workload:
    options, wanted = command.options, command.options["drops"]
    channels = command.choice("channels")
    drops = open_drops(channels, seed=options["seed"], drops=wanted, generated=_DEFAULT_DROPS)
    options["drops"] = wanted or min(_DEFAULT_DROPS, len(drops))
    return Workload(
        replace(drops, count=options["drops"]),
        ProblemConfig.of(options),
        command.dtype,
        command.device,
        check_int("repeats", options["repeats"], 1),
    )


def _names(key: str, value: Any, every: Sequence[str]) -> list[str]:
    names = list(every) if value == "all" else value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{key} must be all, a name or a list of names; got {value!r}")
    return list(dict.fromkeys(names))


def _compare_methods(command: Command, workload: Workload) -> Generator[Record, None, None]:
    """Yield the record's entries after each drop."""
    options, chosen = command.options, {}
    if (method := options.get("method")) is not None:
        if not isinstance(method, dict) or "name" not in method:
            raise ValueError("choose the method first, as in method=custom, with no + in front")
        chosen = dict([build_chosen(command.choice("method"))])
    every = all_names(cell_free=options["channels"]["name"] == "cell_free")
    names = (
        [] if chosen and options["methods"] == [] else _names("methods", options["methods"], every)
    )
    if "target" in (method or ()):
        names = [name for name in names if name not in ("custom", *chosen)]
    layers = build_methods(names, options["options"]) | chosen
    comparison = MethodComparison(
        {name: layer.to(workload.device).eval() for name, layer in layers.items()}, workload.repeats
    )
    left_out = {}
    if options["methods"] == "all":
        unnamed = [name for name in names if name not in chosen]
        left_out = comparison.leave_out_refusals(workload.first(), unnamed)
    drops = len(workload.drops)
    solves, done = drops * workload.repeats * len(comparison.layers), count(1)
    choosing: list[float] = []
    with command.progress("timing", solves) as set_progress:
        for problems, seconds in workload.posed_and_timed():
            comparison.add(problems, lambda: set_progress(next(done)))
            choosing += [] if seconds is None else [seconds]
            yield {
                "complete": len(comparison.drops) == drops,
                "case": _describe(problems.truth, options["power_dbm"]),
                "objective": problems.truth.objective,
                "estimated": problems.design is not problems.truth,
                "left_out": left_out,
                **({"cluster_seconds": choosing} if choosing else {}),
                "methods": [asdict(summary) for summary in comparison.summaries()],
                "drops": [{name: c._asdict() for name, c in d.items()} for d in comparison.drops],
            }


def _describe(problem: Problem, power_dbm: Any) -> str:
    parts = [] if isinstance(power_dbm, list) else [f"{power_dbm:g} dBm"]
    parts.append(f"cluster size {problem.serving.sum(0).float().mean():.3g}")
    if problem.rx_antennas is not None:
        parts.append(f"streams: {problem.streams} on {problem.rx_antennas} antennas")
    fields = [name for name in optional_fields(problem) if name in SAMPLE_FIELDS]
    return ", ".join(parts + [f"{name}={getattr(problem, name)}" for name in fields])


def _measure_cases(command: Command, workload: Workload) -> Generator[Record, None, None]:
    """Yield the record's entries after each case."""
    options = command.options
    names = [
        check_choice("targets", n, CASES)
        for n in _names("targets", options["targets"], list(CASES))
    ]
    # The cases set these themselves.
    power = options["channels"].get("network", {}).get("power_dbm", ProblemConfig.power_dbm)
    fixed = ProblemConfig.given(asdict(ProblemConfig(power_dbm=power)))
    for key, default in ({"methods": "all", "method": None} | fixed).items():
        if key not in ("noise_dbm", "seed") and options.get(key, default) != default:
            raise ValueError(f"each target has its own {key}: remove either {key} or targets")
    first = workload.drops[0]
    if first.serving is not None:
        key = "pilots" if options["channels"].get("pilots") else "serving_key"
        raise ValueError(f"each target has its own clusters: remove channels.{key}")
    if first.rx_antennas is not None or first.read_estimates(0, 1) is not None:
        raise ValueError("targets take perfect CSI of users with one antenna, and add the rest")
    rows: list[Record] = []
    with command.progress("measuring", len(names)) as set_progress:
        for done, name in enumerate(names, 1):
            rows += [{"name": name, **asdict(cell)} for cell in CASES[name](workload)]
            set_progress(done)
            yield {"complete": done == len(names), "targets": rows}
