"""`.mat` files of versions 5 to 7, which can only be read a whole variable at a time."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from ucn_torch.channels.files._variables import (
    MATLAB_OBJECT,
    Array,
    Cells,
    FileError,
    Node,
    Unusable,
    array_bytes,
    each_cell,
    parsing,
    read_whole,
    require_room,
)

# Codes of the MAT-file format: one data type, the array classes and two array flags.
_COMPRESSED = 15
_CELL, _STRUCT, _TEXT, _OPAQUE = 1, 2, 4, 17
_NUMERIC = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 5))
_LOGICAL, _COMPLEX = 0x200, 0x800


class _Header(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]
    stored_bytes: int


def matlab_variables(path: Path) -> Node:
    variables: dict[str, Node] = {}
    for header in _headers(path):
        array_class = header.flags & 0xFF
        if array_class in _NUMERIC:
            dtype = np.dtype(bool if header.flags & _LOGICAL else _NUMERIC[array_class])
            if header.flags & _COMPLEX:
                dtype = np.result_type(dtype, np.complex64)
            read = read_whole(partial(_load, path, header, dtype))
            variables[header.name] = Array(header.shape, dtype, read, matlab=True)
        elif array_class in (_CELL, _STRUCT):
            variables[header.name] = _container(path, header)
        else:
            variables[header.name] = Unusable("text" if array_class == _TEXT else MATLAB_OBJECT)
    return variables


def _container(path: Path, header: _Header) -> Node:
    """Look inside a struct or cell array. One that cannot be read spoils no other variable."""
    load = partial(_load, path, header, np.dtype(object))
    try:
        with parsing(path):
            return _node(path, load(), cache(partial(load, as_declared=True)))
    except FileError as error:
        return Unusable(f"unreadable: {error}", may_hold_channels=True)


def _headers(path: Path) -> Iterator[_Header]:
    """List the variables. `scipy.io.whosmat` gives neither their sizes nor which are complex."""
    size = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            data_type, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if end > size:
                raise FileError(f"{path} is truncated: it declares {end} bytes but holds {size}")
            start = file.read(min(length, 2**16))
            if data_type == _COMPRESSED:
                start = zlib.decompressobj().decompress(start, 1024)
                (length,) = struct.unpack_from(f"{order}I", start, 4)
                start = start[8:]
            flags, shape, name = _fields(start, order)
            (flag_bits,) = struct.unpack_from(f"{order}I", flags)
            if flag_bits & 0xFF == _OPAQUE:  # It has no shape, so its name comes earlier.
                shape, name = b"", shape
            if name:
                lengths = struct.unpack(f"{order}{len(shape) // 4}I", shape)
                yield _Header(name.decode("latin-1"), flag_bits, lengths, length)
            file.seek(end)


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    position = 0
    for _ in range(3):
        first, length = struct.unpack_from(f"{order}II", data, position)
        if first >> 16:  # Up to four bytes are packed into the tag itself.
            yield data[position + 4 : position + 4 + (first >> 16)]
            position += 8
        else:
            yield data[position + 8 : position + 8 + length]
            position += 8 + 8 * math.ceil(length / 8)


def _load(path: Path, header: _Header, dtype: np.dtype, as_declared: bool = False) -> np.ndarray:
    # SciPy holds the stored bytes and the array made from them at once.
    size = header.stored_bytes + max(header.stored_bytes, array_bytes(header.shape, dtype))
    require_room(size, f"reading {header.name} in {path} whole (save -v7.3 is read in slices)")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            found = scipy.io.loadmat(file, variable_names=[header.name], mat_dtype=as_declared)
        except ValueError as error:
            if "reshape" not in str(error):
                raise
            raise FileError(
                f"{header.name} in {path} is damaged, or holds a sparse logical matrix as Octave "
                "writes them; save that as full(...)"
            ) from error
    value = found[header.name]
    if isinstance(value, str):  # SciPy's stand-in for a variable it could not read.
        raise ValueError(value)
    return _dense(path, value)


def _dense(path: Path, value: Any) -> np.ndarray:
    if not scipy.sparse.issparse(value):
        return value
    require_room(array_bytes(value.shape, value.dtype), f"a sparse matrix in {path}")
    matrix = value.tocsc()
    matrix.check_format()
    return matrix.toarray()


def _node(path: Path, value: Any, declared: Callable[[], Any]) -> Node:
    """Describe a loaded value. `declared` loads it again, in the class that MATLAB shows.

    MATLAB stores whole numbers, zeros above all, in the smallest integer type that holds them.
    SciPy can restore their class, but then drops imaginary parts, so it is asked only for these.
    """

    def field(name: str) -> Node:
        if value.size == 1:
            return _node(path, value[name].item(), lambda: declared()[name].item())
        cells = _node(path, value[name], lambda: declared()[name])
        return replace(cells, field=name) if isinstance(cells, Cells) else cells

    def cell(number: int) -> Node:
        return _node(path, value.flat[number], lambda: declared().flat[number])

    if scipy.sparse.issparse(value):
        return Array(value.shape, value.dtype, read_whole(partial(_dense, path, value)), True)
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return Unusable(MATLAB_OBJECT)
    if value is None or value.size == 0:
        return Unusable("empty")
    if value.dtype.names:
        return {name: field(name) for name in value.dtype.names}
    if value.dtype.kind == "O":
        numbers = np.arange(value.size).reshape(value.shape)
        return Cells(value.shape, lambda index: each_cell(cell, numbers[index]), matlab=True)
    if value.dtype.kind in "iu":
        with parsing(path):
            value = declared()
    if value.dtype.kind in "biufc":
        return Array(value.shape, value.dtype, value.__getitem__, matlab=True)
    return Unusable("text")
