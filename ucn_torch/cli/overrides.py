"""Write `key=value` for Hydra, whose grammar rejects accents, brackets and much else."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, ValueType
from hydra.errors import HydraException

# Keys whose value is a path or a variable's name, even if it looks like a number or a list.
_TEXT_KEY = re.compile(r"(^|[._+])(path|dir|folder|checkpoint|key|target)$")
# Keys whose value is whole, so that a comma in it is no decimal comma.
_COUNT_KEY = re.compile(r"(seed|drops|cluster_size|iterations|starts|users|antennas|streams)$")
# Keys for which a list is one value. Under --multirun, a list for any other key is a sweep.
_LIST_KEY = re.compile(
    r"(antenna_)?power_dbm|noise_dbm|method\.rates|channels\.(axes|reshape|skip_columns)"
    r"|data\.(power_dbm|cluster_size|shadowing_db|\w+_share)"
    r"|methods|targets|figure|powers_dbm|site_distances|checkpoints|cases"
)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def takes_text(key: str) -> bool:
    return bool(_TEXT_KEY.search(key))


def takes_list(key: str) -> bool:
    return bool(_LIST_KEY.fullmatch(key))


def prepare(override: str, *, sweep: bool) -> str:
    """Return `override` quoted where Hydra needs it. Only a `sweep` may list several values."""
    key, _, value = override.partition("=")
    if key.startswith("~"):
        raise ValueError(f"{key_of(key)} cannot be deleted; give it a value instead")
    is_text = takes_text(key) and value != "null" and not value.startswith(("'", '"'))
    if not is_text and (parsed := parse(override)):
        if parsed.is_sweep_override() and not sweep:
            raise ValueError(_several_values(key.lstrip("+"), value))
        return override
    pieces = value.split(",") if sweep and not os.path.exists(value) else [value]
    quoted = f"{key}={','.join(quote(_as_path(piece)) for piece in pieces)}"
    if not parse(quoted):
        raise ValueError(f"cannot read {override!r}: {key!r} is not the name of an option")
    return quoted


def values_of(override: str) -> list[str]:
    """Return the values that a prepared override lists, as they are written."""
    parsed = parse(override)
    if parsed and parsed.is_discrete_sweep() and parsed.value_type != ValueType.GLOB_CHOICE_SWEEP:
        return list(parsed.sweep_string_iterator())
    return [override.partition("=")[2]]


def first_of_sweep(override: str) -> str:
    return f"{override.partition('=')[0]}={values_of(override)[0]}"


def parse(override: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        return None


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def escape_interpolation(text: str) -> str:
    """Return what OmegaConf reads back as `text`, even if it holds `${`."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _as_path(text: str) -> str:
    text = os.path.expanduser(text)
    return escape_interpolation(text) if os.path.exists(text) else text


def _several_values(key: str, value: str) -> str:
    advice = "add --multirun to sweep over them"
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value) and not _COUNT_KEY.search(key):
        advice = f"write {key}={value.replace(',', '.')} if that is one number, or {advice}"
    return f"{key}={value} lists several values: {advice}"
