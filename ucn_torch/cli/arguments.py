"""Read a command line, and the user's YAML file that it names, into arguments for Hydra."""

import argparse
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hydra._internal.utils import get_args_parser

from ucn_torch.cli.catalogue import CONF, Catalogue, closest
from ucn_torch.cli.overrides import key_of, prepare, takes_list, values_of
from ucn_torch.cli.routing import Routes, route
from ucn_torch.cli.user_config import Entry, read_config

_SUFFIXES = (".yaml", ".yml")
# What a command writes beside the `config.yaml` that it saves.
_RECORDS = ("result.json", "benchmark.json", "training.json", "last.ckpt", "best.ckpt")


@dataclass(frozen=True)
class Arguments:
    """`overrides` and `flags` are Hydra's. `folder` holds the user's own choices for the groups."""

    overrides: Sequence[str] = ()
    flags: Sequence[str] = ()
    folder: Path | None = None
    routes: Routes = field(default_factory=dict)
    wants_help: bool = False
    wants_version: bool = False


def read_arguments(argv: Sequence[str], catalogue: Catalogue) -> Arguments:
    """Check every option. Those of a YAML file become overrides, below the command line's own."""
    own, rest = _own_parser().parse_known_args(argv)
    if own.version:
        return Arguments(wants_version=True)
    parser = get_args_parser()
    parser.exit_on_error = parser.allow_abbrev = False
    parsed, unknown = parser.parse_known_intermixed_args(rest)
    for argument in [*unknown, *parsed.overrides]:
        if argument.startswith("-") or not ("=" in argument or argument.startswith("~")):
            raise ValueError(f"cannot read {argument!r}: {_how_to_write(argument, catalogue)}")
    flags = [argument for argument in rest if argument not in parsed.overrides]
    folder = _folder(own.config_dir)
    if folder is not None:
        flags += ["--config-dir", str(folder)]

    path = _config_file(own.config, own.config_name, folder, catalogue.name)
    entries = [] if path is None else read_config(path, catalogue)
    modes = [*parsed.overrides, *(f"{entry.key}={entry.value}" for entry in entries)]
    sweep = parsed.multirun or own.help or "hydra.mode=MULTIRUN" in modes
    entries = [_swept(entry, catalogue, sweep=sweep) for entry in entries]
    added = {entry.key for entry in entries if entry.prefix == "++"}
    typed = [prepare(_typed(text, added, catalogue), sweep=sweep) for text in parsed.overrides]
    for override in typed:
        _check(override, catalogue, folder)
    entries = [*_edited_choices(folder, typed, entries, catalogue), *entries]
    overrides = [*_below(typed, entries, catalogue, folder, sweep=sweep), *typed]
    given = {key_of(override) for override in typed}
    named = {e.key: e.choice for e in entries if e.choice and e.key not in given}
    overrides, routes = route(overrides, catalogue, named)
    return Arguments(overrides, flags, folder, routes, wants_help=own.help)


def _own_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("--config", action="append", default=[])
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp")
    return parser


def _typed(override: str, added: set[str], catalogue: Catalogue) -> str:
    """Return a typed override. It needs no + for a key that the user's file has `added`."""
    key, _, value = override.partition("=")
    # Hydra would merge a list of choices, and so run only the last.
    if key.lstrip("+") in catalogue.choices and re.fullmatch(r"\[.+\]", value):
        return f"{key}={value[1:-1]}"
    return f"++{override}" if key in added and key not in catalogue.keys else override


def _swept(entry: Entry, catalogue: Catalogue, *, sweep: bool) -> Entry:
    """Turn a list into a sweep, unless its option takes a list or is not the command's own."""
    key, items = entry.key, entry.items
    is_choice = key in catalogue.choices or key.startswith("hydra/")
    if items is None or takes_list(key) or not (is_choice or key in catalogue.keys):
        return entry
    where = f"{entry.path}, line {entry.line}: {key}"
    if not items or any(item.startswith(("[", "{")) for item in items):
        raise ValueError(f"{where} takes one value, or a list of values to sweep: {entry.value}")
    if len(items) > 1 and not sweep:
        raise ValueError(f"{where} lists {entry.value}: add --multirun to sweep, or give one")
    if is_choice:
        items = tuple(item.strip("'") for item in items)
    return replace(entry, value=",".join(items))


def _how_to_write(argument: str, catalogue: Catalogue) -> str:
    if argument.endswith(_SUFFIXES):
        return "put --config in front of a file of options"
    if argument.startswith("--") and (flag := closest(argument, ("--multirun", "--config"))):
        return f"did you mean {flag}?"
    key = closest(argument.lstrip("-").partition("=")[0], catalogue.keys)
    return f"options are written key=value{f', as in {key}=...' if key else ''} (see --help)"


def _check(override: str, catalogue: Catalogue, folder: Path | None) -> None:
    key = key_of(override)
    if folder is None or not (folder / key).is_dir():
        catalogue.check(key, may_add=override.startswith("+"))


def _folder(name: str | None) -> Path | None:
    if name is None:
        return None
    folder = Path(name).expanduser().resolve()
    if not folder.is_dir():
        raise ValueError(f"the config folder {name} does not exist")
    return None if folder == CONF.resolve() else folder


def _config_file(
    files: list[str], name: str | None, folder: Path | None, command: str
) -> Path | None:
    if len(files) + (name is not None) > 1:
        raise ValueError("give one file of options; it can include others under defaults")
    if files:
        return Path(files[0]).expanduser()
    if folder is None and name in (None, command, f"{command}.yaml"):
        return None
    candidates = [(folder or Path()) / f"{name or command}{end}" for end in (*_SUFFIXES, "")]
    found = next((path for path in candidates if path.is_file()), None)
    if found is None and name not in (None, command):
        raise ValueError(f"found no {name}, {name}.yaml or {name}.yml in {folder or Path.cwd()}")
    return found


def _edited_choices(
    folder: Path | None, typed: list[str], entries: list[Entry], catalogue: Catalogue
) -> list[Entry]:
    """Read the user's versions of packaged choices, which Hydra would pass over."""
    edited: list[Entry] = []
    if folder is None:
        return edited
    given = [*(f"{entry.key}={entry.value}" for entry in entries), *typed]
    for group, default in catalogue.page.groups.items():
        choices = [f"{group}={default}", *(text for text in given if key_of(text) == group)]
        names = values_of(choices[-1])
        for name in names:
            path = folder / group / f"{name}.yaml"
            if name in catalogue.choices[group] and path.is_file():
                if len(names) > 1:
                    raise ValueError(f"{path} has a packaged choice's name: rename it to sweep")
                edited += [e for e in read_config(path, catalogue, group) if e.key != group]
    return edited


def _below(
    typed: list[str],
    entries: list[Entry],
    catalogue: Catalogue,
    folder: Path | None,
    *,
    sweep: bool,
) -> list[str]:
    """Return the overrides of the `entries` that the command line leaves standing."""
    given = {key_of(override): override for override in typed}
    overrides: dict[str, str] = {}
    for entry in entries:
        group = entry.key.partition(".")[0]
        if any(
            f"{entry.key}.".startswith(f"{key}.") for key in given if key not in catalogue.choices
        ):
            continue
        if group in given and entry.choice not in (None, *values_of(given[group])):
            warnings.warn(
                f"{given[group]} replaces {group}={entry.choice} of {entry.path}, and its options",
                stacklevel=1,
            )
        elif entry.key not in given:
            try:
                _refuse_stored_code(entry)
                override = prepare(f"{entry.prefix}{entry.key}={entry.value}", sweep=sweep)
                _check(override, catalogue, folder)
            except ValueError as error:
                raise ValueError(f"{entry.path}, line {entry.line}: {error}") from None
            overrides.pop(entry.key, None)
            overrides[entry.key] = override
    return list(overrides.values())


def _refuse_stored_code(entry: Entry) -> None:
    # Hydra's own settings name plugins, and a value in braces can hold any key.
    names_code = (
        entry.key.endswith(("target", "_target_"))
        or entry.key.startswith("hydra")
        or re.search(r"target_?\s*:", entry.value)
    )
    is_stored = entry.path.name == "multirun.yaml" or (
        entry.path.name == "config.yaml"
        and any(entry.path.with_name(name).exists() for name in _RECORDS)
    )
    if names_code and is_stored:
        raise ValueError(
            f"a stored run cannot name code to import; if you trust it, add "
            f"++{entry.key}={entry.value} to the command"
        )
