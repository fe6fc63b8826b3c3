"""What every format is reduced to: named variables whose values are read on demand."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ucn_torch.memory import memory_limit, require_memory

Index = tuple[slice, ...]

MATLAB_OBJECT = "a MATLAB object, which only MATLAB can read; save its arrays or a struct of them"


@dataclass(frozen=True)
class Array:
    """A stored array. With `dtype` object it is a cell array, each cell holding an array."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    matlab: bool = False  # Trailing axes of length 1 may be missing.

    @property
    def is_cells(self) -> bool:
        return self.dtype.kind == "O"

    def __str__(self) -> str:
        return f"{format_shape(self.shape)} {'cells' if self.is_cells else self.dtype.name}"


@dataclass(frozen=True)
class Unusable:
    """A variable that is listed but never read. `reason` completes "NAME is ..."."""

    reason: str
    may_hold_channels: bool = False

    def __str__(self) -> str:
        return self.reason


Variables = dict[str, Array | Unusable]


class FileError(ValueError):
    """A fault in one file, already worded for the user."""


@contextmanager
def parsing(path: Path) -> Iterator[None]:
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


def option(name: str, value: str) -> str:
    """Spell an option for library callers and for the command line."""
    return f'{name}="{value}" (command line: channels.{name}={value})'


def read_whole(load: Callable[[], np.ndarray]) -> Callable[[Index], np.ndarray]:
    """Slice an array that its format can only give whole: it is loaded once, on first use."""
    loaded = cache(load)
    return lambda index: loaded()[index]


def array_bytes(shape: Sequence[int], dtype: np.dtype) -> int:
    return math.prod(shape) * dtype.itemsize
