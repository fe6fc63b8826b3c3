"""HDF5 files, MATLAB's v7.3 among them. Nothing outside the file itself is ever read."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ucn_torch.channels.files._variables import (
    MATLAB_OBJECT,
    Array,
    FileError,
    Index,
    Unusable,
    Variables,
    array_bytes,
    format_shape,
    read_whole,
    require_room,
)

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
# Deflate shrinks at most 1032-fold, so a dataset stored in less space was never written.
_BEST_COMPRESSION = 2000


def hdf5_variables(path: Path, *, matlab: bool) -> Variables:
    with h5py.File(path, "r") as file:
        return dict(_walk(path, file, matlab, seen={file.id}))


def _walk(
    path: Path, group: Any, matlab: bool, seen: set[Any]
) -> Iterator[tuple[str, Array | Unusable]]:
    for member in group:
        name = f"{group.name}/{member}".lstrip("/")
        if name in ("#refs#", "#subsystem#"):  # MATLAB's store for the contents of cells.
            continue
        if not isinstance(group.get(member, getlink=True), h5py.HardLink):
            yield name, Unusable("a link, which is not followed; name its target instead")
            continue
        node = group[member]
        in_matlab = matlab or "MATLAB_class" in node.attrs
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            raise FileError(f"{path} is in Octave's own HDF5 layout; save it with save -v7")
        if "MATLAB_sparse" in node.attrs:
            yield name, _describe_sparse(path, node)
        elif isinstance(node, h5py.Dataset):
            yield name, _describe(path, node, in_matlab)
        elif isinstance(node, h5py.Group) and node.id not in seen:
            seen.add(node.id)
            yield from _walk(path, node, in_matlab, seen)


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


def _describe(path: Path, dataset: Any, matlab: bool) -> Array | Unusable:
    if reason := _obstacle(dataset):
        return Unusable(reason)
    dtype = _value_type(dataset)
    if dtype.kind == "O":
        first = dataset[(0,) * dataset.ndim] if dataset.size else None
        if not matlab or not first or _obstacle(dataset.file[first]) not in (None, "empty"):
            return Unusable("a cell array that holds no numeric arrays")
    elif _matlab_class(dataset) == "logical":
        dtype = np.dtype(bool)
    shape = dataset.shape[::-1] if matlab else dataset.shape
    return Array(shape, dtype, partial(_read, path, dataset.name, matlab), matlab)


def _values(dataset: Any, index: Index = ()) -> np.ndarray:
    stored = np.asarray(dataset[index])
    if (fields := _complex_fields(stored.dtype)) is None:
        return stored
    values = np.empty(stored.shape, _value_type(dataset))
    values.real, values.imag = stored[fields[0]], stored[fields[1]]
    return values


def _read(path: Path, name: str, matlab: bool, index: Index) -> np.ndarray:
    with h5py.File(path, "r") as file:
        dataset = file[name]
        what = f"{name.lstrip('/')} in {path}"
        declared = array_bytes(dataset.shape, dataset.dtype)
        if dataset.chunks:
            require_room(array_bytes(dataset.chunks, dataset.dtype), f"one chunk of {what}")
        if declared > _BEST_COMPRESSION * path.stat().st_size:
            require_room(declared, f"{what}, declared as {format_shape(dataset.shape)},")
        # MATLAB writes in column-major order, so HDF5 sees the axes reversed.
        values = _values(dataset, index[::-1]).T if matlab else _values(dataset, index)
        return _read_cells(file, values, what) if values.dtype.kind == "O" else values


def _read_cells(file: Any, references: np.ndarray, what: str) -> np.ndarray:
    cells = np.empty(references.shape, object)
    size = 0
    for position, reference in np.ndenumerate(references):
        node = file[reference]
        reason = _obstacle(node)
        if reason == "empty":
            cells[position] = np.zeros((0, 0))
        elif reason:
            raise FileError(f"a cell of {what} is {reason}")
        else:
            size += array_bytes(node.shape, node.dtype)
            require_room(size, f"reading the cells of {what}")
            cells[position] = _values(node).T
    return cells


def _describe_sparse(path: Path, group: Any) -> Array | Unusable:
    from scipy.sparse import csc_array

    name = group.name
    for part in group:
        if not isinstance(group.get(part, getlink=True), h5py.HardLink) or _obstacle(group[part]):
            return Unusable("a damaged sparse matrix")
    shape = (int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1)
    dtype = _value_type(group["data"]) if "data" in group else np.dtype(float)
    dtype = np.dtype(bool) if _matlab_class(group) == "logical" else dtype
    size = array_bytes(shape, dtype) + sum(group[part].nbytes for part in group)

    def load() -> np.ndarray:
        require_room(size, f"the sparse matrix {name.lstrip('/')} in {path}")
        with h5py.File(path, "r") as file:
            if "data" not in file[name]:  # All zero.
                return np.zeros(shape, dtype)
            values, rows, columns = (_values(file[name][part]) for part in ("data", "ir", "jc"))
        matrix = csc_array((values, rows.astype(np.int64), columns.astype(np.int64)), shape)
        matrix.check_format()
        return matrix.toarray()

    return Array(shape, dtype, read_whole(load), matlab=True)
