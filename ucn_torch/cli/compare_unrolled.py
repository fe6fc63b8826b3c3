"""`scripts/compare_unrolled.py`: what training gains, with confidence intervals."""

import json
import shlex
import warnings
from pathlib import Path
from statistics import fmean
from typing import Any

from omegaconf import DictConfig

from ucn_torch import UnrolledPrecoder
from ucn_torch._support.atomic import write_text
from ucn_torch._support.checks import check_int, check_number
from ucn_torch.channels import ChannelFiles
from ucn_torch.channels.source import DropReader
from ucn_torch.cli import main as entry_points
from ucn_torch.cli.channels import build_channels
from ucn_torch.cli.console import print_table, progress_bar, say
from ucn_torch.cli.machine import use_machine
from ucn_torch.cli.output import output_folder, plain, save_config
from ucn_torch.experiments.benchmark.fingerprint import solver_digest
from ucn_torch.experiments.benchmark.tables import OBJECTIVE_NAMES
from ucn_torch.experiments.benchmark.unrolled import Case, Comparison
from ucn_torch.experiments.run.result import full_settings
from ucn_torch.experiments.run.store import claim_folder

_FORMAT_VERSION = 1
_RESULT = "comparison.json"
_HISTORIES = "histories.json"
# Reported drops have the seeds below this one, tuning drops those from it on.
_FIRST_TUNING_SEED = 1000
_NETWORK_KEYS = ("noise_dbm", "objective", "streams", "estimation_error_db")
_GAINS = {"over_fixed": "Over fixed", "over_tuned": "Over tuned", "schedule_only": "Schedule only"}

main = entry_points.compare_unrolled


def compare(config: DictConfig) -> None:
    folder = output_folder(config, (_RESULT, _HISTORIES, "config.yaml"))
    options = plain(config)
    generator = build_channels(config.channels)
    if isinstance(generator, ChannelFiles):
        raise ValueError("this comparison tunes and reports on generated drops, not on files")
    if check_int("drops", config.drops, 2) > _FIRST_TUNING_SEED:
        raise ValueError(f"drops must be at most {_FIRST_TUNING_SEED}, got {config.drops}")
    tuning_drops = check_int("tuning_drops", config.tuning_drops, 1)
    network = options["channels"].pop("network", {})
    cases = [
        _case(case, generator.drop(0), network) for case in _as_list("cases", options["cases"])
    ]
    names = _as_list("checkpoints", options["checkpoints"])
    layers = {name: UnrolledPrecoder.from_pretrained(name) for name in names}
    check_number("noise_dbm", config.noise_dbm, minimum=-300, maximum=300)
    settings = {key: options[key] for key in ("channels", *_NETWORK_KEYS)}
    with use_machine(config) as device, claim_folder(folder), progress_bar() as bar:
        histories = _read_histories(folder / _HISTORIES, settings) if config.resume else {}
        comparison = Comparison(
            generator,
            settings={key: settings[key] for key in _NETWORK_KEYS},
            seeds=range(config.drops),
            tuning_seeds=range(_FIRST_TUNING_SEED, _FIRST_TUNING_SEED + tuning_drops),
            device=device,
            histories=histories,
            on_solved=lambda: _write(
                folder / _HISTORIES, settings=settings, solver=solver_digest(), histories=histories
            ),
        )
        # Deep layers go first, since their baselines' runs contain those of shallower ones.
        order = sorted(layers, key=lambda name: -layers[name].layers)
        pairs = [(name, case) for case in cases for name in order]
        try:
            results = {
                (name, case): comparison.compare(layers[name], case)
                for name, case in bar.track(pairs, description="comparing")
            }
        except KeyboardInterrupt as stop:
            where = shlex.quote(config.output_dir)
            stop.add_note(f"to go on, repeat the command with resume=true output_dir={where}")
            raise
        rows = [{"checkpoint": name, **results[name, case]} for name in layers for case in cases]
        save_config(config, folder)
        _write(folder / _RESULT, rows=rows)
    say(f"Mean gains over {config.drops} drops, in per cent, with 95% confidence intervals:")
    header = (
        "Checkpoint",
        "dBm",
        "Cluster",
        "Users",
        OBJECTIVE_NAMES[config.objective],
        *_GAINS.values(),
    )
    print_table(header, map(_cells, rows))
    say(f"Results are in {folder}")


def _as_list(name: str, value: Any) -> list[Any]:
    if value is None or value == []:
        raise ValueError(f"{name} is empty")
    return value if isinstance(value, list) else [value]


def _case(case: Any, drop: DropReader, network: dict[str, Any]) -> Case:
    """`auto` stands for what `ucn-run` would take with these channels."""
    if not isinstance(case, list) or len(case) != len(Case._fields):
        raise ValueError(f"cases must be a list of [power_dbm, cluster_size, users], got {case!r}")
    (power, size, users), (stations, most_users, _) = case, drop.shape

    def count(name: str, value: Any, most: int) -> int:
        if value != "all" and check_int(f"a case's {name}", value, 1) > most:
            raise ValueError(f"the case {case} has {name}={value}, but the network only {most}")
        return most if value == "all" else value

    if size != "auto":
        size = count("cluster_size", size, stations)
    elif drop.serving is None:
        size = min(network.get("cluster_size", 3), stations)
    power = network.get("power_dbm", 24) if power == "auto" else power
    power = check_number("a case's power_dbm", power, minimum=-300, maximum=300)
    return Case(power, size, count("users", users, most_users))


def _write(path: Path, **contents: Any) -> None:
    write_text(path, json.dumps({"format_version": _FORMAT_VERSION, **contents}) + "\n")


def _read_histories(path: Path, settings: dict[str, Any]) -> dict[str, list[float]]:
    if not path.exists():
        return {}
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        made_with = (record["format_version"], _with_defaults(record["settings"]))
        histories = dict(record["histories"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged; overwrite=true starts again") from None
    if made_with != (_FORMAT_VERSION, _with_defaults(settings)):
        raise ValueError(
            f"cannot resume: {path} has another format version, or other values of channels, "
            + ", ".join(_NETWORK_KEYS)
        )
    if record.get("solver") != solver_digest():
        warnings.warn(
            f"the rates kept in {path} are those of another version of the solver; "
            "overwrite=true solves them again",
            stacklevel=1,
        )
    return histories


def _with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """An option that is newer than the record had its default there."""
    return full_settings(
        dict.fromkeys(_NETWORK_KEYS)
        | {"objective": "sum_rate", "method": {"name": "unrolled"}}
        | settings
    )


def _cells(row: dict[str, Any]) -> list[str]:
    gains = [row["gain"].get(name) for name in _GAINS]
    return [
        row["checkpoint"],
        f"{row['power_dbm']:g}",
        str(row["cluster_size"]),
        str(row["users"]),
        f"{fmean(row['rates']['unrolled']):#.5g}",
        *(f"{100 * g['mean']:+.2f} ± {100 * g['half_width']:.2f}" if g else "" for g in gains),
    ]
