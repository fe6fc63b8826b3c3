"""HDF5 files, MATLAB's v7.3 among them. Nothing outside the file itself is ever read."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ucn_torch.channels.files._variables import (
    MATLAB_OBJECT,
    Array,
    Cells,
    FileError,
    Index,
    Node,
    Unusable,
    array_bytes,
    each_cell,
    format_shape,
    parsing,
    read_whole,
    require_room,
)

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
# Deflate shrinks at most 1032-fold, so a dataset stored in less space was never written.
_BEST_COMPRESSION = 2000
# Smaller cells are read with their container, since every later read opens the file.
_SMALL_CELL_BYTES = 2**16
_EMPTY = Unusable("empty")


def hdf5_variables(path: Path, *, matlab: bool) -> Node:
    with h5py.File(path, "r") as file:
        return _Walk(path, in_cells=False).node(file, matlab)


class _Walk:
    """Describes what one opening of the file finds."""

    def __init__(self, path: Path, *, in_cells: bool) -> None:
        self._path, self._in_cells = path, in_cells
        self._seen: set[Any] = set()
        self._bytes_read = 0

    def node(self, node: Any, matlab: bool) -> Node:
        matlab = matlab or "MATLAB_class" in node.attrs
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            raise FileError(f"{self._path} is in Octave's own HDF5 layout; save it with save -v7")
        if "MATLAB_sparse" in node.attrs:
            return _describe_sparse(self._path, node)
        if isinstance(node, h5py.Group):
            return self._group(node, matlab)
        if reason := _obstacle(node):
            return Unusable(reason)
        shape, dtype = node.shape[::-1] if matlab else node.shape, _value_type(node)
        # Finding the name of a cell would search the whole file.
        read = partial(_read, self._path, node.ref if self._in_cells else node.name, matlab)
        if dtype.kind == "O":
            return Cells(shape, read, True, on_disk=True) if matlab else Unusable("not numeric")
        dtype = np.dtype(bool) if _matlab_class(node) == "logical" else dtype
        size = array_bytes(shape, dtype)
        if not self._in_cells or size > _SMALL_CELL_BYTES:
            return Array(shape, dtype, read, matlab)
        self._bytes_read += size
        require_room(self._bytes_read, f"reading the cells of {self._path}")
        return Array(shape, dtype, _values(node).T.__getitem__, matlab)

    def _group(self, group: Any, matlab: bool) -> Node:
        members: dict[str, Node] = {}
        if group.id in self._seen:
            return members
        self._seen.add(group.id)
        for name in group:
            if name in ("#refs#", "#subsystem#"):  # MATLAB's store for the contents of cells.
                continue
            if isinstance(group.get(name, getlink=True), h5py.HardLink):
                members[name] = member = self.node(group[name], matlab)
                if isinstance(member, Cells) and not _matlab_class(group[name]):  # A struct array.
                    members[name] = replace(member, field=name)
            else:
                members[name] = Unusable("a link, which is not followed; name its target instead")
        return members


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    return next((pair for pair in _COMPLEX_FIELDS if set(pair) == set(dtype.names or ())), None)


def _value_type(dataset: Any) -> np.dtype:
    if fields := _complex_fields(dataset.dtype):
        return np.result_type(dataset.dtype[fields[0]], np.complex64)
    return dataset.dtype


def _obstacle(node: Any) -> str | None:
    if not isinstance(node, h5py.Dataset):
        return "not an array"
    if node.is_virtual or node.external:
        return "stored in another file, which is not followed; name that file instead"
    if "MATLAB_object_decode" in node.attrs:
        return MATLAB_OBJECT
    if node.shape is None or "MATLAB_empty" in node.attrs:
        return "empty"
    if _matlab_class(node) == "char" or h5py.check_string_dtype(node.dtype):
        return "text"
    if _value_type(node).kind not in "biufc" and h5py.check_ref_dtype(node.dtype) is None:
        return "not numeric"
    return None


def _values(dataset: Any, index: Index = ()) -> np.ndarray:
    stored = np.asarray(dataset[index])
    if (fields := _complex_fields(stored.dtype)) is None:
        return stored
    values = np.empty(stored.shape, _value_type(dataset))
    values.real, values.imag = stored[fields[0]], stored[fields[1]]
    return values


def _read(path: Path, address: Any, matlab: bool, index: Index) -> np.ndarray:
    with parsing(path), h5py.File(path, "r") as file:
        dataset = file[address]
        what = f"{address.lstrip('/') if isinstance(address, str) else 'a cell'} in {path}"
        declared = array_bytes(dataset.shape, dataset.dtype)
        if dataset.chunks:
            require_room(array_bytes(dataset.chunks, dataset.dtype), f"one chunk of {what}")
        if declared > _BEST_COMPRESSION * path.stat().st_size:
            require_room(declared, f"{what}, declared as {format_shape(dataset.shape)},")
        # MATLAB writes in column-major order, so HDF5 sees the axes reversed.
        values = _values(dataset, index[::-1]).T if matlab else _values(dataset, index)
        if values.dtype.kind != "O":
            return values
        walk = _Walk(path, in_cells=True)
        return each_cell(lambda cell: walk.node(file[cell], True) if cell else _EMPTY, values)


def _describe_sparse(path: Path, group: Any) -> Array | Unusable:
    from scipy.sparse import csc_array

    address = group.ref
    for part in group:
        if not isinstance(group.get(part, getlink=True), h5py.HardLink) or _obstacle(group[part]):
            return Unusable("a damaged sparse matrix")
    shape = (int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1)
    dtype = _value_type(group["data"]) if "data" in group else np.dtype(float)
    dtype = np.dtype(bool) if _matlab_class(group) == "logical" else dtype
    size = array_bytes(shape, dtype) + sum(group[part].nbytes for part in group)

    def load() -> np.ndarray:
        require_room(size, f"a sparse matrix in {path}")
        with h5py.File(path, "r") as file:
            if "data" not in file[address]:  # All zero.
                return np.zeros(shape, dtype)
            values, rows, columns = (_values(file[address][part]) for part in ("data", "ir", "jc"))
        matrix = csc_array((values, rows.astype(np.int64), columns.astype(np.int64)), shape)
        matrix.check_format()
        return matrix.toarray()

    return Array(shape, dtype, read_whole(load), matlab=True)
