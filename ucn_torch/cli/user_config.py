"""Read a user's YAML file as the `key=value` pairs of a command line."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from ucn_torch.cli.catalogue import CONF, GLOBAL_PACKAGE, Catalogue
from ucn_torch.cli.overrides import parse, quote, takes_text

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SWEEP_PARAMETERS = "hydra.sweeper.params."
_DEEPEST = 20


@dataclass(frozen=True)
class Entry:
    """One option, and where it stands.

    Attributes:
        value: As it would be typed on the command line.
        prefix: `++` where the key may be new to the config.
        choice: The `name` in its block, as `wmmse` for the options of that method.
        items: The entries of a list, each as it would be typed.
    """

    key: str
    value: str
    path: Path
    line: int
    prefix: str = ""
    choice: str | None = None
    items: tuple[str, ...] | None = None


def read_config(path: Path, catalogue: Catalogue, group: str | None = None) -> list[Entry]:
    """Return the options in `path`, the later above the earlier. `group` is the file's, if any."""
    return list(_Reader(catalogue).file(path, group, ()))


@dataclass(frozen=True)
class _Reader:
    catalogue: Catalogue

    def file(self, path: Path, group: str | None, within: tuple[Path, ...]) -> Iterator[Entry]:
        text = _read_text(path)
        pairs = dict(_pairs(_parse(text, path), path))
        if text.startswith(GLOBAL_PACKAGE):
            group = None
        defaults = pairs.pop("defaults", None)
        items = [] if defaults is None or _is_null(defaults) else _items(defaults, path)
        included = [
            [] if item.value == "_self_" else list(self._default(item, path, group, within))
            for item in items
        ]
        chosen = {entry.key for entries in included for entry in entries}
        own = [
            entry
            for key, node in pairs.items()
            for entry in self._option(f"{group}.{key}" if group else key, node, path, chosen)
        ]
        for index, entry in enumerate(own):
            if any(earlier.key == entry.key for earlier in own[:index]):
                raise ValueError(f"{path}, line {entry.line}: {entry.key} is given twice")
        place = next((i for i, item in enumerate(items) if item.value == "_self_"), len(items))
        for entries in (*included[:place], own, *included[place:]):
            yield from entries

    def _default(
        self, item: Any, path: Path, group: str | None, within: tuple[Path, ...]
    ) -> Iterator[Entry]:
        """Follow one item of Hydra's defaults list: a group's choice, or another file."""
        if isinstance(item, yaml.MappingNode):
            for key, node in _pairs(item, path):
                key = key.removeprefix("override ").lstrip("/")
                is_new = key not in self.catalogue.choices and not key.startswith("hydra/")
                yield _entry(key, node, path, "+" if is_new else "")
            return
        name, within = str(item.value), (*within, path.resolve())
        for other in (path.parent / f"{name}{suffix}" for suffix in (".yaml", ".yml", "")):
            if other.is_file() and other.resolve() not in within:
                yield from self.file(other, group, within)
                return
        packaged = (self.catalogue.name, "command", "problem", "network")
        is_packaged = (CONF / group / f"{name}.yaml").exists() if group else name in packaged
        if not is_packaged:
            raise ValueError(
                f"{path}, line {_line(item)}: defaults lists {name!r}, which is neither "
                f"{self.catalogue.name} nor another file in that folder"
            )

    def _option(self, key: str, node: Any, path: Path, chosen: set[str]) -> Iterator[Entry]:
        if key == "hydra.help":
            return
        if key.count(".") > _DEEPEST:
            raise ValueError(f"{path}, line {_line(node)}: this block holds itself")
        if not isinstance(node, yaml.MappingNode):
            key = key.removeprefix(_SWEEP_PARAMETERS)
            top, dot, _ = key.partition(".")
            is_open = dot and (top in self.catalogue.open_groups or top == "hydra")
            if top in self.catalogue.choices and key == f"{top}.name" and top not in chosen:
                key, is_open = top, False
            if _is_null(node) and self.catalogue.page.groups.get(key):
                choices = ", ".join(self.catalogue.choices[key])
                raise ValueError(f"{path}, line {_line(node)}: {key} needs one of {choices}")
            prefix = "++" if is_open and key != "hydra.mode" else ""
            yield _entry(key, node, path, prefix)
            return
        pairs = dict(_pairs(node, path))
        named = key in self.catalogue.choices and isinstance(pairs.get("name"), yaml.ScalarNode)
        for name, inner in pairs.items():
            for entry in self._option(f"{key}.{name}", inner, path, chosen):
                yield replace(entry, choice=str(pairs["name"].value)) if named else entry


def _read_text(path: Path) -> str:
    if not path.is_file():
        raise ValueError(f"the file of options {path} does not exist")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
        wrong = data.find(b"\0") if "\0" in text else None
    except UnicodeDecodeError as error:
        wrong = error.start
    if wrong is not None:
        line = data[:wrong].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8")
    return text


def _parse(text: str, path: Path) -> Any:
    # Text pasted from a web page brings no-break spaces, which YAML takes for letters.
    text = re.sub(r"(?m)(^|:)[ \xa0]+", lambda found: found[0].replace("\xa0", " "), text)
    try:
        # Nodes keep each value as it was typed, and its line. Nothing is constructed from a tag.
        return yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = str(error.problem)
        if r"'\t'" in problem:
            problem = "YAML allows no tab here; use spaces"
        elif "escape" in problem:
            problem = "a backslash in double quotes is an escape; use single quotes for a path"
        raise ValueError(f"{path}, line {line}: {problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not YAML text: {str(error).splitlines()[0]}") from None


def _pairs(node: Any, path: Path) -> list[tuple[str, Any]]:
    if node is None or _is_null(node):
        return []
    if not isinstance(node, yaml.MappingNode):
        raise ValueError(f"{path}, line {_line(node)}: write each option as 'key: value'")
    seen: set[str] = set()
    for key, _ in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise ValueError(f"{path}, line {_line(key)}: write each option as 'key: value'")
        if key.value in seen:
            raise ValueError(f"{path}, line {_line(key)}: {key.value} is given twice")
        seen.add(key.value)
    merged = yaml.MappingNode(node.tag, list(node.value))
    yaml.SafeLoader("").flatten_mapping(merged)
    return [(key.value, value) for key, value in merged.value]


def _items(node: Any, path: Path) -> list[Any]:
    if not isinstance(node, yaml.SequenceNode):
        raise ValueError(f"{path}, line {_line(node)}: defaults must be a list")
    return list(node.value)


def _entry(key: str, node: Any, path: Path, prefix: str) -> Entry:
    entry = Entry(key, _value(key, node), path, _line(node), prefix)
    if not isinstance(node, yaml.SequenceNode):
        return entry
    return replace(entry, items=tuple(_value(key, item, 1) for item in node.value))


def _value(key: str, node: Any, depth: int = 0) -> str:
    if depth > _DEEPEST:
        raise ValueError(f"{key} holds itself")
    if isinstance(node, yaml.SequenceNode):
        return f"[{','.join(_value(key, item, depth + 1) for item in node.value)}]"
    if isinstance(node, yaml.MappingNode):
        pairs = (f"{name.value}:{_value(key, item, depth + 1)}" for name, item in node.value)
        return f"{{{','.join(pairs)}}}"
    if _is_null(node):
        return "null"
    if takes_text(key):
        is_quoted = depth or node.value.startswith(("'", '"', "null"))
        # `prepare` quotes it, and knows the paths that exist from interpolations.
        return quote(node.value) if is_quoted else str(node.value)
    if node.tag.endswith(":bool"):
        return str(yaml.SafeLoader.bool_values.get(node.value.lower(), node.value)).lower()
    parsed = parse(f"key={node.value}")
    # Quotes make text of a number, but Hydra's users quote the values of a sweep.
    is_sweep = parsed is not None and parsed.is_sweep_override()
    is_bare = not depth if is_sweep else parsed is not None and not node.style
    return str(node.value) if is_bare else quote(node.value)


def _is_null(node: Any) -> bool:
    return bool(node.tag.endswith(":null"))


def _line(node: Any) -> int:
    return int(node.start_mark.line) + 1
