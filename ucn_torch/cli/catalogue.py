"""The options that a command takes, and what each means, read from the files in `conf/`."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from ucn_torch._support.resources import resource_folder

CONF = resource_folder("conf")
GLOBAL_PACKAGE = "# @package _global_"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(frozen=True)
class Page:
    """One config file, with those that it includes.

    Attributes:
        title: Its first comment.
        meanings: The comment on each option, by its dotted key from the top of the config.
        groups: The default choice of each group that it takes.
    """

    title: str
    meanings: dict[str, str]
    groups: dict[str, str | None]


@dataclass(frozen=True)
class Catalogue:
    """A command's own page, and the page of each choice in each of its groups."""

    name: str
    page: Page
    choices: dict[str, dict[str, Page]]
    open_groups: tuple[str, ...]

    @classmethod
    def of(cls, name: str, open_groups: Sequence[str]) -> "Catalogue":
        page = _read_page(CONF / f"{name}.yaml")
        choices = {
            group: {path.stem: _read_page(path) for path in sorted((CONF / group).glob("*.yaml"))}
            for group in page.groups
        }
        return cls(name, page, choices, tuple(open_groups))

    @property
    def keys(self) -> list[str]:
        """Every key that some choice of the groups has."""
        pages = [self.page, *(page for group in self.choices.values() for page in group.values())]
        return list(dict.fromkeys([*self.choices, *(k for page in pages for k in page.meanings)]))

    def check(self, key: str, *, may_add: bool) -> None:
        """Refuse a key that no choice has. `may_add` lets new keys into the open groups."""
        top = key.partition(".")[0]
        if top == "hydra" or top.startswith("hydra/") or (may_add and top in self.open_groups):
            return
        # A key may reach into a list, as power_dbm.0 does.
        if key not in self.keys and not key.rpartition(".")[2].isdigit():
            raise ValueError(self.unknown(key))

    def unknown(self, key: str) -> str:
        """Say that `key` is no option here, and which was probably meant."""
        group = key.partition(".")[0]
        owners = [
            name for name, page in self.choices.get(group, {}).items() if key in page.meanings
        ]
        if owners:
            advice = f"it belongs to {group}={', '.join(owners)}"
        elif meant := closest(key, self.keys):
            advice = f"did you mean {meant}?"
        elif group in self.open_groups:
            advice = f"--help lists the options, and +{key}=... adds another"
        else:
            advice = "add --help to the command to list the options"
        return f"unknown option {key!r}; {advice}"


def closest(key: str, keys: Iterable[str]) -> str | None:
    """Return the one of `keys` that `key` misspells, or that has its name in another group."""
    by_name = {known: known.rpartition(".")[2].lower() for known in keys}
    group, _, name = key.lower().rpartition(".")
    siblings = {
        short: known for known, short in by_name.items() if known.rpartition(".")[0] == group
    }
    elsewhere = [known for known, short in by_name.items() if short == name]
    if name in siblings or not elsewhere:
        found = [siblings[short] for short in difflib.get_close_matches(name, siblings, 1, 0.7)]
        return next(iter(found), None)
    return difflib.get_close_matches(key, elsewhere, 1, 0)[0]


def leaves(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of nested dictionaries under their dotted keys."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


@cache
def _read_page(path: Path) -> Page:
    text = path.read_text(encoding="utf-8")
    lines = text.splitlines()
    is_global = path.parent == CONF or lines[0] == GLOBAL_PACKAGE
    meanings: dict[str, str] = {}
    groups: dict[str, str | None] = {}
    for entry in yaml.load(text, _LOADER).get("defaults", []):
        if isinstance(entry, dict):
            groups |= {key: value for key, value in entry.items() if (CONF / key).is_dir()}
        elif entry != "_self_":
            meanings |= _read_page(path.with_name(f"{entry}.yaml")).meanings
    prefix = "" if is_global else f"{path.parent.name}."
    for key, comment in _comments(yaml.compose(text, _LOADER), lines, prefix):
        meanings[key] = comment or meanings.get(key, "")
    first = next(line for line in lines if line != GLOBAL_PACKAGE)
    return Page(first[1:].strip() if first.startswith("#") else "", meanings, groups)


def _comments(mapping: Any, lines: list[str], prefix: str) -> Iterator[tuple[str, str]]:
    """Yield each key with the comment after it, or else with the comment lines just above it."""
    for key, value in mapping.value:
        if key.value in ("defaults", "hydra"):
            continue
        row = key.start_mark.line
        end = value.end_mark if value.end_mark.line == row else key.end_mark
        comment = lines[row][end.column :].partition("# ")[2]
        if not comment:
            above = row
            while above and lines[above - 1].lstrip().startswith("#"):
                above -= 1
            # Comments from the first line on are the file's title.
            comment = " ".join(line.strip("# ") for line in lines[above:row]) if above else ""
        yield prefix + key.value, comment.strip()
        if isinstance(value, yaml.MappingNode):
            yield from _comments(value, lines, f"{prefix}{key.value}.")
