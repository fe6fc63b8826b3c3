"""What every format is reduced to: named variables whose values are read on demand."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ucn_torch._support.memory import memory_limit, require_memory

Index = tuple[slice, ...]

MATLAB_OBJECT = "a MATLAB object, which only MATLAB can read; save its arrays or a struct of them"


@dataclass(frozen=True)
class Array:
    """A stored array of numbers."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    matlab: bool = False  # It has two axes or more, and trailing ones of length 1 may be missing.
    table: bool = False  # Text always has two axes, so one row or column may be named as one.

    def whole(self) -> np.ndarray:
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    def __str__(self) -> str:
        return f"{format_shape(self.shape)} {self.dtype.name}"


@dataclass(frozen=True)
class Cells:
    """Any container with axes: a cell or struct array, a list, numbered variables, files."""

    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]  # Gives an object array of `Node`.
    matlab: bool = False
    on_disk: bool = False  # Looking into every cell would take long.
    buried: bool = False  # It holds structs or further containers.
    field: str = ""  # The end of the variable's name that lies inside the cells.
    label: Callable[[tuple[int, ...]], str] | None = None  # A cell's own name, if it has one.


@dataclass(frozen=True)
class Unusable:
    """A variable that is listed but never read. `reason` completes "NAME is ..."."""

    reason: str
    may_hold_channels: bool = False

    def __str__(self) -> str:
        return self.reason


Variable = Array | Cells | Unusable
Variables = dict[str, Variable]
# What a format finds in a file. A dict is a struct or a group.
Node = Variable | dict[str, "Node"]


class FileError(ValueError):
    """A fault in one file, already worded for the user."""


@contextmanager
def parsing(path: Path | str) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one line."""
    try:
        yield
    except (FileError, FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(f"{path} is truncated, damaged or in another format ({cause})") from error


def require_room(size_bytes: float, what: str) -> None:
    """`require_memory` for use inside `parsing`."""
    if size_bytes > memory_limit() * 2**30:
        try:
            require_memory(size_bytes, what)
        except ValueError as error:
            raise FileError(str(error)) from None


def format_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def option(name: str, value: str | int) -> str:
    """Spell an option for library callers and for the command line."""
    literal = f'"{value}"' if isinstance(value, str) else value
    return f"{name}={literal} (command line: channels.{name}={value})"


def read_whole(load: Callable[[], np.ndarray]) -> Callable[[Index], np.ndarray]:
    """Slice an array that its format can only give whole: it is loaded once, on first use."""
    loaded = cache(load)
    return lambda index: loaded()[index]


def array_bytes(shape: Sequence[int], dtype: np.dtype) -> int:
    return math.prod(shape) * dtype.itemsize


def complex_type(*dtypes: np.dtype) -> np.dtype:
    single = np.result_type(*dtypes, np.complex64) == np.complex64
    return np.dtype(np.complex64 if single else np.complex128)


def each_cell(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Apply `function` cell by cell, and return an object array."""
    cells = np.empty(arrays[0].size, object)
    for number, items in enumerate(zip(*(array.flat for array in arrays), strict=True)):
        cells[number] = function(*items)
    return cells.reshape(arrays[0].shape)


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)
