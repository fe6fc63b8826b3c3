"""The one rule for containers: cells, structs, lists and numbered variables are outer axes."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ucn_torch.channels.files._variables import (
    Array,
    Cells,
    FileError,
    Index,
    Node,
    Unusable,
    Variable,
    Variables,
    each_cell,
    format_shape,
    option,
    printable,
)

_PROBED_ON_DISK = 3
_MOST_MEASURED = 1024


def flatten(node: Node, name: str = "") -> Iterator[tuple[str, Variable]]:
    """Name each array by its path. A field of the structs in some cells is cells itself."""
    if isinstance(node, dict):
        for field, member in node.items():
            yield from flatten(member, f"{name}/{field}".removeprefix("/"))
    elif isinstance(node, Cells):
        first = _first_usable(node)
        for field, member in flatten(first):
            path = f"{name}/{field}".strip("/")
            if isinstance(member, Unusable):
                yield path, Unusable(f"cells that are {member}")
            else:
                cells = _field(node, field)
                assert isinstance(cells, Cells)
                yield path, replace(cells, buried=not isinstance(first, Array))
    else:
        yield name, node


def _field(node: Node, path: str) -> Node:
    if not path or isinstance(node, Unusable):
        return node
    if isinstance(node, Cells):
        cells = _map_level(partial(_field, path=path), node)
        return replace(cells, field=f"{node.field}/{path}".removeprefix("/"))
    if isinstance(node, dict):
        head, _, rest = (path, "", "") if path in node else path.partition("/")
        if head in node:
            return _field(node[head], rest)
    return Unusable("missing")


def _map_level(function: Callable[[Node], Node], cells: Cells) -> Cells:
    return replace(cells, read=lambda index: each_cell(function, cells.read(index)))


def select(node: Node, index: tuple[int | None, ...], field: str) -> Node:
    """Index the array or container that stands before `field` in a name. `None` keeps an axis."""
    if isinstance(node, dict | Unusable):
        return node
    inside = node.field if isinstance(node, Cells) else ""
    if isinstance(node, Cells) and len(inside) > len(field):
        return _map_level(partial(select, index=index, field=field), node)
    if inside != field:
        return Unusable("beyond the end of a single struct") if any(index) else node
    if is_vector(node) and len(index) == 1:
        index = (0, *index) if node.shape[0] == 1 else (*index, 0)
    index += (None,) * (len(node.shape) - len(index))
    shape = node.shape
    if len(index) > len(shape) or any(not 0 <= (n or 0) < shape[a] for a, n in enumerate(index)):
        return Unusable(f"outside {_describe(node)}; {{ }} and ( ) count from 1, and [ ] from 0")

    def read(parts: Index) -> np.ndarray:
        kept = iter(parts)
        values = node.read(tuple(next(kept) if n is None else slice(n, n + 1) for n in index))
        return values.squeeze(tuple(axis for axis, n in enumerate(index) if n is not None))

    if isinstance(node, Cells) and None not in index:
        return read(()).item()
    kept_shape = tuple(length for length, n in zip(shape, index, strict=True) if n is None)
    chosen = replace(node, shape=kept_shape, read=read)
    return replace(chosen, label=None) if isinstance(chosen, Cells) else chosen


def map_cells(function: Callable[..., Node], node: Node, *others: Node) -> Node:
    """Apply `function`, when they are read, to the innermost cells of equal containers."""
    if not isinstance(node, Cells):
        return function(node, *others)
    peers = [node, *(o for o in others if isinstance(o, Cells) and o.shape == node.shape)]
    if len(peers) <= len(others):
        return Unusable("laid out unlike the variable that goes with it")

    def read(index: Index) -> np.ndarray:
        return each_cell(partial(map_cells, function), *(peer.read(index) for peer in peers))

    return replace(node, read=read)


def _probe(cells: Cells) -> Iterator[Node]:
    yield from cells.read((slice(0, 1),) * len(cells.shape)).flat
    most = _PROBED_ON_DISK if cells.on_disk else None
    yield from cells.read((slice(0, most),) * len(cells.shape)).flat


def _first_usable(cells: Cells) -> Node:
    node: Node = Unusable("empty")
    for node in _probe(cells):
        if not isinstance(node, Unusable):
            break
    return node


def numbered(variables: Variables, pattern: str) -> Variables:
    """Gather the variables, or the members of the groups, whose numbers `*` stands for."""
    for star in (r"()(\d+)", r"([^/\d]*)(\d+)"):  # H* is H1 and H2, or failing that H_1 and H_2.
        matcher = re.compile(star.join(map(re.escape, pattern.split("*"))) + "(/.*)?")
        if matches := [match for name in variables if (match := matcher.fullmatch(name))]:
            break
    families: dict[str, dict[tuple[int, ...], str]] = defaultdict(dict)
    for match in matches:
        *parts, member = match.groups("")
        family, numbers = families[pattern + member], tuple(map(int, parts[1::2]))
        if numbers in family or tuple(parts[::2]) != matches[0].groups()[:-1:2]:
            other = family.get(numbers, matches[0].string)
            raise ValueError(
                f"{pattern} matches both {printable(other)} and {printable(match.string)}; "
                "write out all of the name but its number, or rename one of them"
            )
        family[numbers] = match.string
    return {
        name: _grid(variables, family, field=name.rpartition("*")[2].partition("/")[2])
        for name, family in families.items()
    }


def _grid(variables: Variables, family: dict[tuple[int, ...], str], field: str) -> Variable:
    members = [variables[name] for name in family.values()]
    if all(isinstance(member, Unusable) for member in members):
        return members[0]
    axes = [sorted(set(numbers)) for numbers in zip(*family, strict=True)]
    shape = tuple(map(len, axes))
    if math.prod(shape) > len(family):
        return Unusable(f"{len(family)} variables, which do not fill {format_shape(shape)} places")
    names = np.array([family[numbers] for numbers in sorted(family)], object).reshape(shape)
    cells = each_cell(variables.__getitem__, names)
    return Cells(shape, cells.__getitem__, field=field, label=names.__getitem__)


class Stack:
    """A variable as one array, whose first axes are those of its containers.

    Attributes:
        containers: The first container of each level, outermost first.
        first: The first array in them. All must have its shape.
    """

    def __init__(self, variable: Array | Cells, what: str, name: str = "") -> None:
        self.variable, self.what, self.name = variable, what, name
        self.containers: list[Cells] = []
        node: Node = variable
        while isinstance(node, Cells):
            self.containers.append(node)
            node = _first_usable(node)
        if not isinstance(node, Array):
            raise FileError(f"the first cell of {what} is {_describe(node)}")
        self.first = node
        self.levels: list[Array | Cells] = [*self.containers, node]
        self.shape = tuple(length for level in self.levels for length in level.shape)
        self._kept: tuple[Index, np.ndarray] | None = None

    @cached_property
    def dtype(self) -> np.dtype:
        """The type that holds every cell. Of containers on disk, only the first few are seen."""
        return np.result_type(*set(_types(self.variable)))

    def __str__(self) -> str:
        outer = [f"{format_shape(cells.shape)} cells of " for cells in self.containers]
        return f"{''.join(outer)}{format_shape(self.first.shape)} {self.dtype.name}"

    def read(self, index: Index) -> np.ndarray:
        if not self.containers:
            return np.asarray(self.first.read(index))
        rank = len(self.shape) - len(self.first.shape)
        outer, inner = index[:rank], index[rank:]
        if self._kept is None or self._kept[0] != outer:
            self._kept = None
            self._kept = outer, self._arrays(self.variable, outer, ())
        arrays = self._kept[1]
        lengths = (len(range(n)[part]) for n, part in zip(self.first.shape, inner, strict=True))
        values = np.empty((arrays.size, *lengths), np.result_type(*{a.dtype for a in arrays.flat}))
        for number, array in enumerate(arrays.flat):
            values[number] = array.read(inner)
        return values.reshape(arrays.shape + values.shape[1:])

    def _arrays(self, node: Node, index: Index, place: tuple[tuple[int, ...], ...]) -> np.ndarray:
        """Return the arrays at `index` in the container at `place`, as an object array."""
        cells = self._check(node, place)
        assert isinstance(cells, Cells)
        rank = len(cells.shape)
        ranges = [range(n)[part] for n, part in zip(cells.shape, index, strict=False)]
        items = cells.read(index[:rank])
        found = np.empty(items.shape, object)
        for position, item in np.ndenumerate(items):
            inner = (*place, tuple(r[n] for r, n in zip(ranges, position, strict=True)))
            found[position] = (
                self._arrays(item, index[rank:], inner)
                if index[rank:]
                else self._check(item, inner)
            )
        if index[rank:]:
            return np.stack(list(found.flat)).reshape(found.shape + found.flat[0].shape)
        return found

    def _check(self, node: Node, place: tuple[tuple[int, ...], ...]) -> Array | Cells:
        model = self.levels[len(place)]
        if isinstance(node, Array | Cells) and type(node) is type(model):
            if node.shape == model.shape:
                return node
            if is_vector(model) and node.shape == model.shape[::-1]:  # A row among columns.
                return replace(node, shape=model.shape, read=partial(_transposed, node))
        where = " ".join(map(_label, self.containers, place))
        fault = f"{self.what} is {_describe(node)} at {where}"
        if not isinstance(node, Unusable):
            fault += (
                f", but {_describe(model)} at the first; only BSs, and users, may differ in their "
                f"numbers of antennas{self.advice_to_choose(place[0])}"
            )
            if model.matlab and isinstance(node, Array) and node.shape[:2] == model.shape[:2]:
                fault += f"; if the third axis holds paths, add {option('delay_key', 'NAME')}"
        raise FileError(fault)

    def advice_to_choose(self, position: tuple[int, ...]) -> str:
        """Say how to read only the first of the outermost cells that lead to `position`."""
        cells = self.containers[0]
        if cells.label is not None or not any(position):
            return ""
        index = "1" if is_vector(cells) else ",".join("1" if n else ":" for n in position)
        head = self.name.removesuffix(cells.field).removesuffix("/")
        key = printable(f"{head}{{{index}}}{self.name.removeprefix(head)}")
        return f"; choose one cell with {option('key', key)}, and name only the axes within it"

    def padded(self) -> tuple["Stack", set[tuple[int, int]]]:
        """Pad the arrays with zeros to the largest's shape.

        Also return the pairs (axis of the containers, axis whose length varies along it). Only
        the cells in line with the first are measured, since a file may hold millions.
        """
        rank = len(self.shape) - len(self.first.shape)
        lines = [
            [self.first, *_arrays_at(self.variable, tuple(map(slice, ends)))]
            for ends in 1 + (_MOST_MEASURED - 1) * np.eye(rank, dtype=int)
        ]
        arrays = [self.first, *itertools.chain(*lines)]
        model = max(arrays, key=lambda array: (len(array.shape), math.prod(array.shape)))
        shapes = {array.shape: _aligned(array, model).shape for array in arrays}
        if any(len(shape) != len(model.shape) for shape in shapes.values()):
            return self, set()
        varying = {
            (outer, rank + inner)
            for outer, line in enumerate(lines)
            for inner in range(len(model.shape))
            if len({shapes[array.shape][inner] for array in line}) > 1
        }
        if not varying:
            return self, varying
        model = replace(model, shape=tuple(map(max, zip(*shapes.values(), strict=True))))
        cells = map_cells(partial(_padded, model), self.variable)
        assert isinstance(cells, Cells)
        return Stack(cells, self.what, self.name), varying


def _arrays_at(node: Node, index: Index) -> Iterator[Array]:
    if isinstance(node, Array):
        yield node
    elif isinstance(node, Cells) and len(index) >= (rank := len(node.shape)):
        for cell in node.read(index[:rank]).flat:
            yield from _arrays_at(cell, index[rank:])


def _aligned(array: Array, model: Array) -> Array:
    """Turn a row among columns, and restore the last axes of length 1 that MATLAB drops."""
    if is_vector(array) and is_vector(model) and (array.shape[0] == 1) != (model.shape[0] == 1):
        return replace(array, shape=array.shape[::-1], read=partial(_transposed, array))
    rank = len(array.shape)
    missing = len(model.shape) - rank if array.matlab else 0
    return replace(
        array,
        shape=array.shape + (1,) * missing,
        read=lambda index: array.read(index[:rank])[(..., *[None] * missing)],
    )


def _padded(model: Array, node: Node) -> Node:
    if not isinstance(node, Array):
        return node
    array = _aligned(node, model)
    if len(array.shape) != len(model.shape) or np.greater(array.shape, model.shape).any():
        return node

    def read(index: Index) -> np.ndarray:
        values = array.read(index)
        lengths = zip(model.shape, index, values.shape, strict=True)
        return np.pad(values, [(0, len(range(n)[part]) - found) for n, part, found in lengths])

    return replace(array, shape=model.shape, read=read)


def is_vector(level: Array | Cells) -> bool:
    """Whether this is a row or column of MATLAB's, which has no arrays of one axis."""
    return level.matlab and len(level.shape) == 2 and 1 in level.shape


def _transposed(level: Array | Cells, index: Index) -> np.ndarray:
    return level.read(index[::-1]).T


def _label(cells: Cells, position: tuple[int, ...]) -> str:
    if cells.label is not None:
        return printable(cells.label(position))
    return f"cell {{{','.join(str(number + 1) for number in position)}}}"


def _types(node: Node) -> Iterator[np.dtype]:
    if isinstance(node, Array):
        yield node.dtype
    elif isinstance(node, Cells):
        for cell in _probe(node):
            yield from _types(cell)


def _describe(node: Node) -> str:
    if isinstance(node, Cells):
        return f"{format_shape(node.shape)} cells"
    return "a struct" if isinstance(node, dict) else str(node)
