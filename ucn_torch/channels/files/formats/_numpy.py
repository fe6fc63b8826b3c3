"""`.npy` and `.npz` files."""

import math
import pickle
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Literal

import numpy as np

from ucn_torch.channels.files._variables import (
    Array,
    FileError,
    Index,
    Node,
    Unusable,
    array_bytes,
    format_shape,
    read_whole,
    require_room,
)
from ucn_torch.channels.files.formats._mapped import read_in_windows


def npy_variables(path: Path) -> Node:
    _refuse_pickle(path)
    with path.open("rb") as file:
        return {"array": _describe(path, file, path.stat().st_size, mapped_at=0)}


def npz_variables(path: Path) -> Node:
    _refuse_pickle(path)
    variables: dict[str, Node] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            start = (
                _data_start(path, member) if member.compress_type == zipfile.ZIP_STORED else None
            )
            with archive.open(member) as file:
                variables[member.filename.removesuffix(".npy")] = _describe(
                    path, file, member.file_size, mapped_at=start, member=member.filename
                )
    return variables


def _refuse_pickle(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(1) == pickle.PROTO:
            raise FileError(f"{path} is a pickle, which could run code; save it with numpy.save")


def _data_start(path: Path, member: zipfile.ZipInfo) -> int:
    # The local header is 30 bytes and ends with the lengths of the two fields that follow it.
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        return member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def _describe(
    path: Path, file: IO[bytes], size: int, *, mapped_at: int | None, member: str = ""
) -> Array | Unusable:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        return Unusable("pickled Python objects, which could run code; save a numeric array")
    if dtype.kind not in "biufc":
        return Unusable(f"not numeric ({dtype.name})")
    declared, found = array_bytes(shape, dtype), size - file.tell()
    if declared > found:
        raise FileError(
            f"{path} is truncated: it declares {format_shape(shape)} {dtype.name} "
            f"({declared / 2**30:.3g} GiB, {declared} bytes) but holds {found} bytes"
        )
    if mapped_at is None:
        return Array(shape, dtype, read_whole(partial(_decompress, path, member, declared)))

    offset = mapped_at + file.tell()
    order: Literal["C", "F"] = "F" if fortran else "C"
    strides = [
        dtype.itemsize * math.prod(shape[:axis] if fortran else shape[axis + 1 :])
        for axis in range(len(shape))
    ]

    def read_window(index: Index) -> np.ndarray:
        return np.memmap(path, dtype, "r", offset, shape, order)[index]

    return Array(shape, dtype, partial(read_in_windows, read_window, shape, strides, dtype))


def _decompress(path: Path, member: str, size: int) -> np.ndarray:
    require_room(size, f"reading {member} in {path} whole (numpy.savez would be read in slices)")
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
