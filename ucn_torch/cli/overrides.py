"""Prepare a command line for Hydra, whose grammar rejects accents, brackets and much else."""

import os
import re
from collections.abc import Sequence

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# Keys whose value is a path or a variable's name, even if it looks like a number or a list.
_TEXT_KEY = re.compile(r"(^|[._+])(path|dir|folder|checkpoint|key)$")


def prepare_arguments(arguments: Sequence[str]) -> list[str]:
    """Return the overrides, quoted where Hydra needs it, followed by the flags."""
    parser = get_args_parser()
    parser.exit_on_error = False
    parsed, unknown = parser.parse_known_intermixed_args(arguments)
    for argument in [*unknown, *parsed.overrides]:
        if argument.startswith("-") or not ("=" in argument or argument.startswith("~")):
            raise ValueError(
                f"cannot read {argument!r}: options are written key=value (see --help)"
            )
    flags = [argument for argument in arguments if argument not in parsed.overrides]
    return [_prepare(override, sweep=parsed.multirun) for override in parsed.overrides] + flags


def escape_interpolation(text: str) -> str:
    """Return what OmegaConf reads back as `text`, even if it holds `${`."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _prepare(override: str, *, sweep: bool) -> str:
    key, _, value = override.partition("=")
    is_text = _TEXT_KEY.search(key) and value != "null" and not value.startswith(("'", '"'))
    if not is_text and _parses(override):
        return override
    pieces = value.split(",") if sweep and not os.path.exists(value) else [value]
    quoted = f"{key}={','.join(map(_quote, pieces))}"
    if not _parses(quoted):
        raise ValueError(f"cannot read {override!r}: {key!r} is not the name of an option")
    return quoted


def _quote(text: str) -> str:
    text = os.path.expanduser(text)
    if os.path.exists(text):
        text = escape_interpolation(text)
    return QuotedString(text, Quote.single).with_quotes()


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except HydraException:
        return False
    return True
