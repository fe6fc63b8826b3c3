"""The choice of variables in a file: by name, or because only one can be the channels."""

import math
import re
from functools import partial

from ucn_torch.channels.files._containers import Stack, numbered, select
from ucn_torch.channels.files._options import Options
from ucn_torch.channels.files._variables import (
    Cells,
    FileError,
    Unusable,
    Variables,
    option,
    printable,
)

_MOST_LISTED = 12
# The last index in a key, as MATLAB or Python writes it.
_INDEXED = re.compile(r"(.*)([{(\[]) *((?:\d+|:)(?: *, *(?:\d+|:))*) *[})\]](/.*|)")
_list_pattern = partial(re.compile(r"(?<![^/])\d+(?![^/])").sub, "*")


class Contents:
    """The variables of one file. Members of groups and structs are named `outer/inner`."""

    def __init__(self, source: str, variables: Variables) -> None:
        self.source = source
        self._stored = variables
        self._variables = dict(variables)  # With those that keys have gathered or indexed.
        self._stacks: dict[str, Stack] = {}

    def what(self, name: str) -> str:
        return f"{printable(name)} in {self.source}"

    def stack(self, name: str) -> Stack:
        if name not in self._stacks:
            variable = self._variables[name]
            if isinstance(variable, Unusable):
                raise FileError(f"{self.what(name)} is {variable}")
            self._stacks[name] = Stack(variable, self.what(name), name)
        return self._stacks[name]

    def only(self) -> str | None:
        return next(iter(self._stored)) if len(self._stored) == 1 else None

    def listing(self, names: list[str] | None = None) -> str:
        names = list(self._stored) if names is None else names
        listed = [
            f"{printable(n)} ({self.stack(n) if self._usable(n) else self._variables[n]})"
            for n in names[:_MOST_LISTED]
        ]
        if len(names) > _MOST_LISTED:
            listed.append(f"and {len(names) - _MOST_LISTED} more")
        return ", ".join(listed) or "no variables"

    def resolve(self, argument: str, key: str) -> str:
        """Return the name that `key` stands for: `a.b` and `/a/b` both mean `a/b`."""
        name = self._path(key)
        if name not in self._variables and self._gather(f"{name}/*"):  # A list.
            name += "/*"
        for known in (name, name.partition("/")[0]):
            if known == name in self._variables or isinstance(self._stored.get(known), Unusable):
                self.stack(known)  # It says why, if this is no array.
                return name
        raise ValueError(
            f"{self.source} has no array {key!r} for {argument}; it holds {self.listing()}"
        )

    def split_axes(self, key: str) -> tuple[str, str | None]:
        """Part `beta:user-bs` into the variable and its axes."""
        match = re.fullmatch(r"(.*):([^})\]]*)", key)
        is_name = self._path(key) in self._variables
        return (match[1], match[2]) if match and not is_name else (key, None)

    def delays_of(self, name: str) -> str | None:
        """Return the `delay` that QuaDRiGa keeps beside a `coeff`, if there is one."""
        sibling = name.removesuffix("coeff") + "delay"
        if not (is_coeff(name) and self._usable(name) and self._usable(sibling)):
            return None
        coeff = self.stack(name)
        return sibling if coeff.containers or (coeff.first.matlab and "/" in name) else None

    def lookalikes(self, name: str, options: Options) -> list[str]:
        """Return the real arrays of the same shape that no option names."""
        taken, shape = {name, *self._taken(options)}, self.stack(name).shape
        names = list(self._stored)
        if "*" in name:
            patterns = dict.fromkeys(re.sub(r"\d+", "*", other) for other in names)
            names = [pattern for pattern in patterns if "*" in pattern and self._is_series(pattern)]
        others = (other for other in names if other not in taken and self._usable(other))
        return [
            other
            for other in others
            if (stack := self.stack(other)).shape == shape and stack.dtype.kind in "iuf"
        ]

    def channel_name(self, options: Options) -> str:
        names = list(self._stored)
        if options.key is not None:
            path = self._path(options.key)
            names = [name for name in self._variables if name.startswith(f"{path}/")]
            if path in self._variables or not names:
                return self.resolve("key", options.key)
        candidates = self._candidates(names, options)
        if not candidates:
            hint = "; if the estimates are all there is, give key their name too"
            raise ValueError(
                f"{self.source} has no array of channels; it holds {self.listing(names)}"
                f"{hint if options.estimate_key else ''}"
            )
        if len(candidates) > 1:
            axes = "" if options.axes else f", its axes in order with {option('axes', '...')}"
            pattern = re.sub(r"\d+", "*", candidates[0])
            is_series = pattern != candidates[0] and pattern == re.sub(r"\d+", "*", candidates[1])
            raise ValueError(
                f"{self.source} holds several arrays: {self.listing(candidates)}; name the "
                f"channels with {option('key', printable(pattern) if is_series else 'NAME')}{axes}"
                ", and any part of them stored apart with imag_key, path_loss_key or gain_key"
            )
        return self.resolve("key", candidates[0])

    def _usable(self, name: str) -> bool:
        return name in self._variables and not isinstance(self._variables[name], Unusable)

    def _path(self, key: str) -> str:
        if key in self._variables:
            return key
        path = key.strip("/") if "/" in key else key.replace(".", "/")
        if match := _INDEXED.fullmatch(path):
            return self._index(path[: match.start(4)], *match.groups()[:3]) + match[4]
        if "*" in path:
            self._gather(path)
        return path

    def _index(self, name: str, head: str, bracket: str, numbers: str) -> str:
        """Add what `name`, such as `H{2}`, selects from the variable or the struct `head`."""
        first = 0 if bracket == "[" else 1
        index = tuple(None if ":" in n else int(n) - first for n in numbers.split(","))
        head = self._path(head)
        item = "/".join([head, *map(str, index)]).removeprefix("/")
        if any(f"{stored}/".startswith(f"{item}/") for stored in self._stored):  # Of a list.
            return item
        for member, variable in list(self._variables.items()):
            if f"{member}/".startswith(f"{head}/"):
                field = member.removeprefix(head)
                found = select(variable, index, field.removeprefix("/"))
                self._variables[name + field] = (
                    Unusable("a struct among arrays") if isinstance(found, dict) else found
                )
        return name

    def _gather(self, pattern: str) -> bool:
        if pattern not in self._variables:
            self._variables.update(numbered(self._stored, pattern))
        return pattern in self._variables

    def _is_series(self, pattern: str) -> bool:
        try:
            return self._gather(pattern)
        except ValueError:  # Such as both H1 and H01.
            return False

    def _taken(self, options: Options) -> set[str]:
        names = {
            self.resolve(argument, self.split_axes(key)[0])
            for argument, key in options.other_keys.items()
        }
        patterns = [re.escape(name).replace(r"\*", r"[^/\d]*\d+") for name in names if "*" in name]
        members = re.compile("|".join(patterns))
        return names | {name for name in self._stored if members.fullmatch(name)}

    def _candidates(self, names: list[str], options: Options) -> list[str]:
        taken = self._taken(options) | {self.delays_of(name) for name in names}
        # QuaDRiGa's other fields (positions, frequency) describe the link that `coeff` holds.
        links = tuple(n.removesuffix("coeff") for n in names if "/" in n and self.delays_of(n))
        arrays = [
            name
            for name in names
            if self._usable(name)
            and name not in taken
            and (is_coeff(name) or not name.startswith(links))
            and self.stack(name).dtype.kind != "b"
        ]
        unread = [
            name
            for name, variable in self._stored.items()
            if isinstance(variable, Unusable) and variable.may_hold_channels and not options.key
        ]
        likely = [name for name in arrays if not _is_setting(self.stack(name))]
        if any(self.stack(n).dtype.kind == "c" and not self._is_buried(n) for n in likely):
            likely = [name for name in likely if not self._is_buried(name)]
        contained = [name for name in arrays if self.stack(name).containers]
        return self._as_lists(likely + unread or contained or arrays)

    def _is_buried(self, name: str) -> bool:
        """Whether this lies in structs or lists within cells, where programs keep their logs."""
        variable = self._variables[name]
        return (isinstance(variable, Cells) and variable.buried) or "*/" in _list_pattern(name)

    def _as_lists(self, names: list[str]) -> list[str]:
        """Replace the items of a list by the list, unless just one of several is a candidate."""
        lists: dict[str, list[str]] = {}
        for name in names:
            lists.setdefault(_list_pattern(name), []).append(name)
        return [
            pattern
            if "*" in pattern
            and self._gather(pattern)
            and (len(items) > 1 or sum(_list_pattern(n) == pattern for n in self._stored) == 1)
            else items[0]
            for pattern, items in lists.items()
        ]


def is_coeff(name: str) -> bool:
    return name.rpartition("/")[2] == "coeff"


def _is_setting(stack: Stack) -> bool:
    """Real numbers and vectors are saved beside channels: a frequency, weights, positions."""
    shape = stack.first.shape
    return math.prod(shape) <= max(shape, default=1) and stack.dtype.kind in "iuf"
