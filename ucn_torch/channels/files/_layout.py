"""The user's names for the stored axes, and the way from those to any other order."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ucn_torch.channels.files._containers import Stack, is_vector
from ucn_torch.channels.files._variables import Array, Cells, Index, format_shape, option, parsing

# In axes, it marks where the axes of a container end.
BREAK = "/"
_NAMES = (
    *("drop", "subcarrier", "draw", "bs", "user", "rx_antenna", "antenna"),
    *("real_imag", "path", "1"),
)
_FIXED_LENGTHS = {"1": 1, "real_imag": 2}
_MAY_VARY = {("bs", "antenna"), ("user", "rx_antenna")}

# For each level of a variable, the names that it takes.
Reading = tuple[tuple[str, ...], ...]


def parse_axes(axes: str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(axes, str):
        axes = re.split(r"[-,\s]+", axes.replace(BREAK, f" {BREAK} ").strip())
    if not isinstance(axes, Sequence) or not axes:
        raise TypeError(f"axes must be names such as user-bs-antenna, got {axes!r}")
    # A saved precoder has its streams where the channels have their receive antennas.
    names = tuple({"stream": "rx_antenna"}.get(n := str(name).lower(), n) for name in axes)
    for name in names:
        if name not in (*_NAMES, BREAK):
            raise ValueError(f"axes has the unknown name {name!r}; use {', '.join(_NAMES)}")
    return names


def spell(reading: Reading) -> str:
    return BREAK.join(map("-".join, reading))


def reorder(values: np.ndarray, names: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Return a view with the `wanted` axes. Axes that come or go have length 1."""
    kept = [name for name in names if name in wanted and name != "1"]
    values = values.squeeze(tuple(axis for axis, name in enumerate(names) if name not in kept))
    values = values.transpose([kept.index(name) for name in wanted if name in kept])
    return values[tuple(slice(None) if name in kept else None for name in wanted)]


@dataclass(frozen=True)
class Layout:
    """A variable with a name for each stored axis. Any other axis has length 1."""

    stack: Stack
    names: tuple[str, ...]
    reading: Reading = ()
    is_padded: bool = False

    def length(self, name: str) -> int:
        return self.stack.shape[self.names.index(name)] if name in self.names else 1

    def read(self, wanted: Sequence[str], **parts: slice) -> np.ndarray:
        """Read the named `parts`, and return them with the `wanted` axes."""
        index = tuple(parts.get(name, slice(None)) for name in self.names)
        with parsing(self.stack.what):
            return reorder(self.stack.read(index), self.names, wanted)

    def locate(self, position: dict[str, int]) -> str:
        """Word a position in the user's own terms."""
        named = ", ".join(f"{name} {position[name]}" for name in self.names if name in position)
        if self.stack.containers or not self.stack.first.matlab:
            return f"{named} (counting from 0)"
        index = [":" if n == "real_imag" else str(position.get(n, 0) + 1) for n in self.names]
        return f"{named} (counting from 0; MATLAB index {','.join(index)})"


def lay_out(stack: Stack, choose: Callable[[Stack], Reading]) -> Layout:
    """Name the axes. BSs and users with fewer antennas are padded, and equal names are merged."""
    padded, varying = stack.padded()
    if varying:
        with suppress(ValueError):
            names = stored_names(padded.levels, reading := choose(padded)) or ()
            if all((names[outer], names[inner]) in _MAY_VARY for outer, inner in varying):
                return Layout(*_merged(padded, names), reading, is_padded=True)
    reading = choose(stack)  # Reading a cell that differs is then an error.
    return Layout(*_merged(stack, stored_names(stack.levels, reading) or ()), reading)


def _merged(stack: Stack, names: tuple[str, ...]) -> tuple[Stack, tuple[str, ...]]:
    """Merge axes of one name, as the `reshape` of the file's own language would."""
    slowest_first: list[int] = []
    for level in stack.levels:
        axes = range(len(slowest_first), len(slowest_first) + len(level.shape))
        slowest_first += axes[::-1] if level.matlab else axes
    runs = {name: [axis for axis in slowest_first if names[axis] == name] for name in names}
    if all(len(run) == 1 for name, run in runs.items() if name != "1"):
        return stack, names
    order = [axis for run in runs.values() for axis in run]
    lengths = [[stack.shape[axis] for axis in run] for run in runs.values()]

    def read(index: Index, boxes: tuple[list[range], ...] = ()) -> np.ndarray:
        if (axis := len(boxes)) < len(runs):
            span = range(math.prod(lengths[axis]))[index[axis]]
            parts = [read(index, (*boxes, box)) for box in _boxes(lengths[axis], span)]
            return np.concatenate(parts, axis) if parts[1:] else parts[0]
        spans = sorted(zip(order, itertools.chain(*boxes), strict=True))
        values = stack.read(tuple(slice(span.start, span.stop) for _, span in spans))
        return values.transpose(order).reshape([math.prod(map(len, box)) for box in boxes])

    return Stack(Array(tuple(map(math.prod, lengths)), stack.dtype, read), stack.what), tuple(runs)


def _boxes(lengths: Sequence[int], span: range) -> Iterator[list[range]]:
    """Cover a span of a merged axis, in order, with boxes in the axes that it is made of."""
    inner, start = math.prod(lengths[1:]), span.start
    while start < span.stop:
        row, offset = divmod(start, inner)
        if rows := 0 if offset else (span.stop - start) // inner:
            yield [range(row, row + rows), *map(range, lengths[1:])]
        else:
            for box in _boxes(lengths[1:], range(offset, min(inner, span.stop - row * inner))):
                yield [range(row, row + 1), *box]
        start = (row + max(rows, 1)) * inner


def stored_names(levels: Sequence[Array | Cells], reading: Reading) -> tuple[str, ...] | None:
    """Return one name for each stored axis, or `None` if a level cannot take its names."""
    stored: tuple[str, ...] = ()
    for level, names in zip(levels, reading, strict=True):
        rank = len(level.shape)
        is_loose = level.matlab or (isinstance(level, Array) and level.table and len(names) == 1)
        if is_loose and len(names) == 1 and rank == 2 and level.shape[0] == 1:
            names = ("1", *names)
        may_differ = is_loose or not names
        if len(names) != rank and not (may_differ and math.prod(level.shape[len(names) :]) == 1):
            return None
        stored += (*names, *("1",) * rank)[:rank]
    return stored


def plain_reading(levels: Sequence[Array | Cells], axes: tuple[str, ...]) -> Reading | None:
    """Return the reading in which a row or column of cells is one axis, and none is missing."""
    counts = [1 if is_vector(level) else len(level.shape) for level in levels[:-1]]
    reading = _cut(axes, list(itertools.accumulate(counts)))
    fits = sum(counts) <= len(axes) <= sum(counts) + len(levels[-1].shape)
    return reading if fits and stored_names(levels, reading) is not None else None


def choose_reading(stack: Stack, levels: Sequence[Array | Cells], axes: tuple[str, ...]) -> Reading:
    """Share `axes` out among `levels`: plainly, or else in the only way that fits."""
    plain = None if BREAK in axes else plain_reading(levels, axes)
    if plain is not None and _fault(levels, plain) is None:
        return plain
    names = tuple(name for name in axes if name != BREAK)
    readings = [reading for reading in _readings(levels, axes) if stored_names(levels, reading)]
    if not readings:
        rank = sum(len(level.shape) for level in levels)
        count = f"with {rank} axes, but {'-'.join(names)} names {len(names)}"
        advice = (
            f"unpack flat rows with {option('reshape', '...')}, or make the files of a folder an "
            "axis with each_file"
        )
        if len(names) < rank:
            advice = "a name given twice merges those axes, and 1 names an axis of length 1"
            if stack.containers:
                advice += stack.advice_to_choose(tuple(n - 1 for n in stack.containers[0].shape))
        raise ValueError(
            f"{stack.what} is {stack}, {count}; give one name to each axis, outermost first, in "
            f"{option('axes', '...')}; {advice}"
        )
    meanings = {meaning(levels, r): r for r in readings if _fault(levels, r) is None}
    if not meanings:
        raise ValueError(f"{stack.what} is {stack}: {_fault(levels, plain or readings[0])}")
    if len(meanings) > 1:
        raise ValueError(
            f"{stack.what} is {stack}, which {'-'.join(names)} fits in several ways; mark where "
            f"each container ends, as in {' or '.join(map(spell, meanings.values()))}"
        )
    return next(iter(meanings.values()))


def meaning(levels: Sequence[Array | Cells], reading: Reading) -> tuple[str, ...]:
    """Return the names of the axes that are longer than 1, which alone decide what is read."""
    return tuple(name for name, length in _lengths(levels, reading) if length != 1)


def _lengths(levels: Sequence[Array | Cells], reading: Reading) -> list[tuple[str, int]]:
    shape = [length for level in levels for length in level.shape]
    return list(zip(stored_names(levels, reading) or (), shape, strict=False))


def _readings(levels: Sequence[Array | Cells], axes: tuple[str, ...]) -> Iterator[Reading]:
    names = tuple(name for name in axes if name != BREAK)
    marks = [n - axes[:n].count(BREAK) for n, name in enumerate(axes) if name == BREAK]
    for ends in itertools.combinations_with_replacement(range(len(names) + 1), len(levels) - 1):
        if all(ends.count(mark) >= marks.count(mark) for mark in marks):
            yield _cut(names, ends)


def _cut(names: tuple[str, ...], ends: Sequence[int]) -> Reading:
    return tuple(names[start:end] for start, end in itertools.pairwise([0, *ends, len(names)]))


def _fault(levels: Sequence[Array | Cells], reading: Reading) -> str | None:
    lengths = _lengths(levels, reading)
    lengths += [(name, 1) for names in reading for name in names if name not in dict(lengths)]
    for name, length in lengths:
        if length == 0:
            return f"its {name} axis is empty"
        if length != _FIXED_LENGTHS.get(name, length):
            advice = "; name it drop, even if another axis has that name" * (name == "1")
            return f"the axis named {name} has length {length}, not {_FIXED_LENGTHS[name]}{advice}"
    return None


def reshaped(stack: Stack, axes: tuple[str, ...], lengths: tuple[int, ...]) -> Stack:
    """Split stored axes into several, as the `reshape` of the file's own language would."""
    if len(lengths) == len(axes) - 1 and "drop" in axes:
        drops, at = math.prod(stack.shape) // math.prod(lengths), axes.index("drop")
        lengths = (*lengths[:at], drops, *lengths[at:])
    if len(lengths) != len(axes):
        raise ValueError(
            f"reshape needs a length for each of {'-'.join(axes)}, though not for drop; "
            f"got {format_shape(lengths)}"
        )
    # For each stored axis, the new axes in it, from the slowest to the fastest.
    runs: list[list[int]] = []
    left = [axis for axis, length in enumerate(lengths) if length != 1]
    for length in stack.shape:
        run: list[int] = []
        while left and math.prod(lengths[axis] for axis in run) < length:
            run.append(left.pop(0))
        runs.append(run[::-1] if stack.first.matlab else run)
    if left or tuple(math.prod(lengths[axis] for axis in run) for run in runs) != stack.shape:
        raise ValueError(
            f"{stack.what} is {stack}, whose axes cannot be split into {'-'.join(axes)} of "
            f"{format_shape(lengths)}"
        )
    order = [axis for run in runs for axis in run]
    order += [axis for axis in range(len(lengths)) if axis not in order]

    def read(index: Index) -> np.ndarray:
        stored, sizes, rest = [slice(None)] * len(runs), list(lengths), list(index)
        for number, run in enumerate(runs):
            if run:  # Only the slowest axis of a run is a slice of the stored one.
                part, step = range(sizes[run[0]])[index[run[0]]], stack.shape[number]
                step //= sizes[run[0]]
                stored[number] = slice(part.start * step, part.stop * step)
                sizes[run[0]], rest[run[0]] = len(part), slice(None)
        values = stack.read(tuple(stored)).reshape([sizes[axis] for axis in order])
        return values.transpose(np.argsort(order))[tuple(rest)]

    return Stack(Array(lengths, stack.dtype, read), stack.what)
