"""The format of `result.json`."""

import json
from pathlib import Path
from typing import Any

from ucn_torch._atomic import write_text

RESULT = "result.json"
FORMAT = "ucn-torch-run"
FORMAT_VERSION = 1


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
    return decode_record((folder / RESULT).read_bytes(), folder / RESULT, keys)


def flatten(settings: dict[str, Any]) -> dict[str, Any]:
    """Return nested settings under the dotted keys of the command line."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": item for inner, item in flatten(value).items()}
        else:
            flat[key] = value
    return flat
