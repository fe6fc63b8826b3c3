"""`ucn-benchmark`: time the methods side by side, or measure cases of speed and memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from ucn_torch._support.atomic import write_text
from ucn_torch._support.checks import check_choice, check_int
from ucn_torch.channels import UMa
from ucn_torch.cli import main as entry_points
from ucn_torch.cli.channels import network_settings, open_drops
from ucn_torch.cli.console import print_table, progress_bar, say
from ucn_torch.cli.csv_table import write_csv
from ucn_torch.cli.machine import choose_dtype, use_machine
from ucn_torch.cli.output import output_folder, plain, save_config
from ucn_torch.experiments.benchmark.comparison import Comparison
from ucn_torch.experiments.benchmark.contenders import all_names, build_chosen, build_contenders
from ucn_torch.experiments.benchmark.hardware import describe_hardware
from ucn_torch.experiments.benchmark.record import RECORD, Record, read_record, write_record
from ucn_torch.experiments.benchmark.tables import heading, shortfalls, tables_of
from ucn_torch.experiments.benchmark.targets import TARGETS
from ucn_torch.experiments.benchmark.workload import Workload
from ucn_torch.experiments.plots.benchmark import plot_record
from ucn_torch.experiments.run.drops import Drops
from ucn_torch.experiments.run.store import claim_folder
from ucn_torch.problem import Problem

_DEFAULT_DROPS = 3
_VIEWS = tuple(f"benchmark.{kind}" for kind in ("csv", "md", "png", "pdf"))
_OUTPUTS = (RECORD, *_VIEWS, "config.yaml")
# The targets fix these themselves, and the power.
_COMPARISON_DEFAULTS = {
    "methods": "all",
    "method": None,
    "cluster_size": "auto",
    "cluster_gap_db": None,
    "objective": "sum_rate",
    "streams": None,
    "antenna_power_dbm": None,
    "estimation_error_db": None,
}

main = entry_points.benchmark


def benchmark(config: DictConfig) -> None:
    if config.show is not None:
        _show(config)
        return
    folder = output_folder(config, _OUTPUTS)
    with use_machine(config) as device, claim_folder(folder):
        drops = _open_drops(config)
        config.drops = len(drops)
        repeats = check_int("repeats", config.repeats, 1)
        settings, dtype = network_settings(config), choose_dtype(config.dtype)
        workload = Workload(drops, settings, dtype, device, repeats)
        report = _Report(folder, config, workload)
        measure = _compare_methods if config.targets is None else _measure_targets
        with report.keeping():
            measure(plain(config), workload, report)
    _print(report.record)
    say(drops.description)
    say(f"Results are in {folder}")


def _show(config: DictConfig) -> None:
    path = Path(str(config.show)).expanduser()
    folder = output_folder(config, _VIEWS)
    try:
        record = read_record(path)
        _print(record)
        with claim_folder(folder):
            _write_views(record, folder)
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"the record in {path} is damaged: {error!r}") from None
    say(f"The tables and any plot are in {folder}")


class _Report:
    """The files of a benchmark, written anew after each step, so that a stop keeps the rest."""

    def __init__(self, folder: Path, config: DictConfig, workload: Workload) -> None:
        self._folder, self._config = folder, config
        axes = ("base_stations", "users", "antennas")
        self.record: Record = {
            "hardware": describe_hardware(workload.device),
            "shape": dict(zip(axes, workload.drops[0].shape, strict=True)),
        }
        self._written = False

    def write(self, **entries: Any) -> None:
        if not self._written:
            for name in _OUTPUTS:
                (self._folder / name).unlink(missing_ok=True)
            save_config(self._config, self._folder)
        self._written = True
        self.record |= entries
        write_record(self._folder, self.record)
        _write_views(self.record, self._folder)

    @contextmanager
    def keeping(self) -> Iterator[None]:
        try:
            yield
        except BaseException as stop:
            if self._written:
                stop.add_note(f"what was finished is in {self._folder}")
            raise


def _write_views(record: Record, folder: Path) -> None:
    rows = record.get("targets") or record["methods"]
    brief = ({key: row[key] for key in row if key != "details"} for row in rows)
    write_csv(folder / "benchmark.csv", brief)
    write_text(folder / "benchmark.md", "\n".join(table.markdown() for table in tables_of(record)))
    plot_record(record, folder / "benchmark")


def _print(record: Record) -> None:
    say(heading(record))
    if not record["complete"]:
        say("This benchmark was stopped before its end.")
    if "methods" in record:
        means = f"Means at {record['case']}. " if record["case"] else ""
        say(f"{means}Speed-up: how many times sooner a method reaches WMMSE's final rate.")
    for table in (*tables_of(record), shortfalls(record)):
        if table.rows:
            print_table(table.header, table.rows)
    for name, reason in record.get("left_out", {}).items():
        say(f"Left out {name}: {reason}")


def _open_drops(config: DictConfig) -> Drops:
    drops = open_drops(config.channels, seed=config.seed, drops=config.drops)
    if config.drops is not None:
        return drops
    count = _DEFAULT_DROPS if drops.files is None else min(_DEFAULT_DROPS, len(drops))
    return replace(drops, count=count)


def _names(key: str, value: Any, every: Sequence[str]) -> list[str]:
    names = list(every) if value == "all" else value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{key} must be all, a name or a list of names; got {value!r}")
    return list(dict.fromkeys(names))


def _compare_methods(options: dict[str, Any], workload: Workload, report: _Report) -> None:
    chosen = {}
    if (method := options.get("method")) is not None:
        if not isinstance(method, dict) or "name" not in method:
            raise ValueError("choose the method first, as in method=custom, with no + in front")
        chosen = dict([build_chosen(method)])
    every = all_names(cell_free=options["channels"]["name"] == "cell_free")
    names = (
        [] if chosen and options["methods"] == [] else _names("methods", options["methods"], every)
    )
    if "target" in (method or ()):
        names = [name for name in names if name not in ("custom", *chosen)]
    layers = build_contenders(names, options["options"]) | chosen
    comparison = Comparison(
        {name: layer.to(workload.device).eval() for name, layer in layers.items()}, workload.repeats
    )
    left_out = {}
    if options["methods"] == "all":
        unnamed = [name for name in names if name not in chosen]
        left_out = comparison.leave_out_refusals(workload.first(), unnamed)
    drops = len(workload.drops)
    with progress_bar() as bar:
        task = bar.add_task("timing", total=drops * workload.repeats * len(comparison.layers))
        for problems in workload.posed():
            comparison.add(problems, lambda: bar.advance(task))
            report.write(
                complete=len(comparison.drops) == drops,
                case=_describe(problems.truth, options["power_dbm"]),
                objective=problems.truth.objective,
                estimated=problems.design is not problems.truth,
                left_out=left_out,
                methods=[asdict(summary) for summary in comparison.summaries()],
                drops=[{name: c._asdict() for name, c in d.items()} for d in comparison.drops],
            )


def _describe(problem: Problem, power_dbm: Any) -> str:
    parts = [] if isinstance(power_dbm, list) else [f"{power_dbm:g} dBm"]
    parts.append(f"cluster size {problem.serving.sum(0).float().mean():.3g}")
    if problem.rx_antennas is not None:
        parts.append(f"streams: {problem.streams} on {problem.rx_antennas} antennas")
    return ", ".join(parts)


def _measure_targets(options: dict[str, Any], workload: Workload, report: _Report) -> None:
    names = _names("targets", options["targets"], list(TARGETS))
    for name in names:
        check_choice("targets", name, TARGETS)
    power = {"power_dbm": options["channels"].get("network", {}).get("power_dbm", 24)}
    for key, default in (_COMPARISON_DEFAULTS | power).items():
        if options.get(key) != default:
            raise ValueError(f"each target has its own {key}: remove either {key} or targets")
    first = workload.drops[0]
    if first.serving is not None:
        key = "pilots" if options["channels"].get("pilots") else "serving_key"
        raise ValueError(f"each target has its own clusters: remove channels.{key}")
    if first.rx_antennas is not None or first.read_estimates(0, 1) is not None:
        raise ValueError("targets take known channels to users with one antenna, and add the rest")
    if first.shape != UMa().drop(0).shape:
        say("The targets on these drops were set for the paper's scenario, of another size.")
    rows: list[dict[str, Any]] = []
    with progress_bar() as bar:
        for name in bar.track(names, description="measuring"):
            for figure in TARGETS[name](workload):
                rows.append({"name": name, **asdict(figure), "met": figure.met})
            report.write(complete=name == names[-1], targets=rows)
