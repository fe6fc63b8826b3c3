"""`scripts/compare_unrolled.py`: what training gains, with confidence intervals."""

import warnings
from pathlib import Path
from typing import Any

from ucn_torch._support.checks import check_int, check_number
from ucn_torch.channels import ChannelFiles
from ucn_torch.channels.source import DropReader
from ucn_torch.experiments.benchmark.unrolled import Case, UnrolledComparison
from ucn_torch.experiments.command import CONFIG, Command, noting
from ucn_torch.experiments.drops import build_channels
from ucn_torch.experiments.problem_config import ProblemConfig
from ucn_torch.experiments.store import (
    START_AGAIN,
    Record,
    RecordFormat,
    claim_folder,
    require_same_settings,
    solver_digest,
)
from ucn_torch.precoders.unrolled import UnrolledPrecoder

_FORMAT = RecordFormat("compare_unrolled.py", 1, indent=None)
_RESULT = "comparison.json"
_HISTORIES = "histories.json"
# Reported drops have the seeds below this one, tuning drops those from it on.
_FIRST_TUNING_SEED = 1000


def compare(command: Command) -> tuple[list[Record], Path]:
    """Return a row for each checkpoint and case, and the folder of the results."""
    options, folder = command.options, command.output_folder((_RESULT, _HISTORIES, CONFIG))
    settings = {"channels": command.choice("channels"), **ProblemConfig.given(options)}
    generator = build_channels(settings["channels"])
    if isinstance(generator, ChannelFiles):
        raise ValueError("this comparison tunes and reports on generated drops, not on files")
    if check_int("drops", options["drops"], 2) > _FIRST_TUNING_SEED:
        raise ValueError(f"drops must be at most {_FIRST_TUNING_SEED}, got {options['drops']}")
    tuning_drops = check_int("tuning_drops", options["tuning_drops"], 1)
    network = options["channels"].get("network", {})
    cases = [
        _case(case, generator.drop(0), network) for case in _as_list("cases", options["cases"])
    ]
    names = _as_list("checkpoints", options["checkpoints"])
    layers = {name: UnrolledPrecoder.from_pretrained(name) for name in names}
    check_number("noise_dbm", options["noise_dbm"], minimum=-300, maximum=300)
    # Deep layers go first, since their baselines' runs contain those of shallower ones.
    order = sorted(layers, key=lambda name: -layers[name].layers)
    pairs = [(name, case) for case in cases for name in order]
    with claim_folder(folder), command.progress("comparing", len(pairs)) as set_progress:
        histories = _read_histories(folder / _HISTORIES, settings) if options["resume"] else {}
        progress = {"settings": settings, "solver": solver_digest(), "histories": histories}
        comparison = UnrolledComparison(
            generator,
            config=ProblemConfig.of(options),
            seeds=range(options["drops"]),
            tuning_seeds=range(_FIRST_TUNING_SEED, _FIRST_TUNING_SEED + tuning_drops),
            device=command.device,
            histories=histories,
            on_solved=lambda: _FORMAT.write(folder / _HISTORIES, progress),
        )
        results = {}
        with noting(lambda: command.resume_advice if histories else None):
            for name, case in pairs:
                results[name, case] = comparison.compare(layers[name], case)
                set_progress(len(results))
        rows = [{"checkpoint": name, **results[name, case]} for name in layers for case in cases]
        command.save_config(folder)
        _FORMAT.write(folder / _RESULT, {"rows": rows})
    return rows, folder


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


def _read_histories(path: Path, settings: Record) -> dict[str, list[float]]:
    if not path.exists():
        return {}
    record = _FORMAT.read(path, ("settings", "histories"))
    subject = f"cannot resume: {path} was written"
    require_same_settings(record["settings"], settings, subject=subject, remedy=START_AGAIN)
    if record.get("solver") != solver_digest():
        warnings.warn(
            f"the rates kept in {path} are those of another version of the solver; "
            "overwrite=true solves them again",
            stacklevel=1,
        )
    return dict(record["histories"])
