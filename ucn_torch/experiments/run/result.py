"""The format of `result.json`."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from ucn_torch._support.atomic import write_text
from ucn_torch._support.resources import resource_folder

RESULT = "result.json"
FORMAT = "ucn-torch-run"
FORMAT_VERSION = 2
# What a run of version 1 implies. It has no figures of fairness; `user_rates.npy` gives them.
_ADDED_IN_2: dict[str, Any] = {
    "history_of": "sum_rate",
    "rx_antennas": None,
    "streams": None,
    "fading_draws": False,
    "blank_drops": [],
    "blank_subcarriers": 0,
    "unreachable_users": {},
}
_SETTINGS_ADDED_IN_2 = {"objective": "sum_rate"}


class NotARunError(ValueError):
    """The file is sound, but something else wrote it."""


def encode_record(record: dict[str, Any]) -> str:
    stamped = {"format": FORMAT, "format_version": FORMAT_VERSION, **record}
    return json.dumps(stamped, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def decode_record(text: str | bytes, path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    """Return the record that was read from `path`, if it is of our format and has `keys`."""
    try:
        record = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise NotARunError(f"{path} was not written by ucn-run")
    version = record.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this ucn-torch reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )
    for key in keys:
        if key not in record:
            raise ValueError(f"{path} is damaged: it has no {key!r}")
    return record


def write_result(folder: Path, result: dict[str, Any]) -> None:
    write_text(folder / RESULT, encode_record(result))


def read_result(folder: Path) -> dict[str, Any]:
    keys = ("settings", "checksum", "files", "drops", "sum_rate", "sum_rate_per_drop", "seconds")
    return _ADDED_IN_2 | decode_record((folder / RESULT).read_bytes(), folder / RESULT, keys)


def full_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Return `flatten(settings)`, with the default of each option that is newer than the run."""
    implied = dict(_SETTINGS_ADDED_IN_2)
    for group in ("method", "channels"):
        implied |= _defaults(group, str(settings[group]["name"]))
    given = flatten(settings)
    return given | {key: value for key, value in implied.items() if key not in given}


@cache
def _defaults(group: str, name: str) -> dict[str, Any]:
    files = {path.stem: path for path in (resource_folder("conf") / group).glob("*.yaml")}
    options: Any = OmegaConf.to_container(OmegaConf.load(files[name])) if name in files else {}
    return {
        f"{group}.{key}": value
        for key, value in options.items()
        if key not in ("defaults", "network") and "${" not in str(value)
    }


def flatten(settings: dict[str, Any]) -> dict[str, Any]:
    """Return nested settings under the dotted keys of the command line."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": item for inner, item in flatten(value).items()}
        else:
            flat[key] = value
    return flat


def method_of(result: dict[str, Any]) -> str:
    """Return what names a run's method in tables and plots: also a user's target, or weights."""
    method = result["settings"]["method"]
    own = {"custom": "target", "unrolled": "checkpoint"}.get(method["name"], "name")
    return str(method.get(own, method["name"]))
