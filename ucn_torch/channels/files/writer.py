"""Precoders as `.mat` files for MATLAB and Octave."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ucn_torch._atomic import atomic_path
from ucn_torch.channels.files._dense import complex_type
from ucn_torch.channels.files._layout import OUR_AXES, reorder
from ucn_torch.channels.files._torch import to_numpy
from ucn_torch.channels.files._variables import Index, array_bytes, format_shape
from ucn_torch.channels.files.reader import ChannelFiles

_FORMAT_VERSION = 1
# Version 5 suits more readers, but is written from memory.
_LARGEST_V5_BYTES = 2**26
_BLOCK_BYTES = 2**22
_MATLAB_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def save_precoder(
    path: str | os.PathLike[str],
    precoder: Any,
    *,
    like: ChannelFiles | None = None,
    extras: Mapping[str, Any] | None = None,
) -> None:
    """Write `precoder`, `precoder_axes` and `format_version` to a `.mat` file, atomically.

    The values are never conjugated: `y = h^H p` and `y = sum(channels * p)` share one p.
    Above 64 MiB the file is version 7.3, and is written in bounded memory.

    Args:
        path: The file. An existing one is replaced.
        precoder: `[drop, B, K, M]`, `[drop, subcarrier, B, K, M]` or one `[B, K, M]`, in square
            roots of watts: a tensor, an array, or an object with `shape`, `dtype` and indexing
            by `[drop]` and `[drop, start:stop]`.
        like: Store the axes as these files do; a subcarrier or drop axis that they lack comes
            last. By default the axes stay as given.
        extras: Further variables by name: numbers, arrays or text, stored as they are.
    """
    if Path(path).suffix.lower() != ".mat":
        raise ValueError(f"save_precoder writes .mat files, got {os.fspath(path)}")
    if not isinstance(like, ChannelFiles | None):
        raise TypeError(f"like must come from open_channels, got {type(like).__name__}")
    stored = _StoredPrecoder(precoder, like)
    variables = {
        "precoder_axes": "-".join(stored.axes),
        "format_version": np.array(float(_FORMAT_VERSION)),
    }
    for name, value in (extras or {}).items():
        if name == "precoder" or name in variables:
            raise ValueError(f"extras cannot hold {name!r}, which the file already has")
        variables[name] = _as_variable(name, value)
    size = array_bytes(stored.shape, stored.dtype)
    size += sum(np.asarray(value).nbytes for value in variables.values())
    with atomic_path(path) as temporary:
        (_write_v5 if size <= _LARGEST_V5_BYTES else _write_v73)(temporary, stored, variables)


def _as_array(value: Any) -> np.ndarray:
    return to_numpy(value) if isinstance(value, Tensor) else np.asarray(value)


def _as_variable(name: str, value: Any) -> np.ndarray | str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise ValueError(f"extras has {name!r}, which is no MATLAB variable name")
    if isinstance(value, str):
        return value
    array = _as_array(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"extras[{name!r}] must be numbers or text, got {type(value).__name__}")
    if array.dtype == np.float16:
        return array.astype(np.float32)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


class _StoredPrecoder:
    """The precoder with its axes as they will be stored, read in blocks."""

    def __init__(self, precoder: Any, like: ChannelFiles | None) -> None:
        if not hasattr(precoder, "shape"):
            raise TypeError(f"precoder must be a tensor or an array, got {type(precoder).__name__}")
        shape = tuple(map(int, precoder.shape))
        if len(shape) not in (3, 4, 5) or 0 in shape:
            raise ValueError(
                f"precoder must be [drop, (subcarrier), B, K, M] and not empty, got {list(shape)}"
            )
        self._source = precoder[None] if len(shape) == 3 else precoder
        self._is_wideband = len(shape) == 5
        self._drops = 1 if len(shape) == 3 else shape[0]
        self._subcarriers = shape[1] if self._is_wideband else 1
        lengths = dict(zip(OUR_AXES, (self._drops, self._subcarriers, *shape[-3:]), strict=True))

        if like is None:
            self.axes = OUR_AXES if self._is_wideband else ("drop", *OUR_AXES[2:])[-len(shape) :]
        else:
            if (self._subcarriers, *shape[-3:]) != (like.subcarriers, *like.shape):
                expected = [like.subcarriers] * like.has_subcarrier_axis + list(like.shape)
                raise ValueError(
                    f"precoder is {format_shape(shape)}, but the channels are drops x "
                    f"{format_shape(expected)}"
                )
            lacking = [axis for axis in ("subcarrier", "drop") if axis not in like._axes]
            self.axes = (*like._axes, *(axis for axis in lacking if lengths[axis] > 1))
            if "bs" not in self.axes:
                lengths["antenna"] *= lengths["bs"]
            if "antenna" not in self.axes and lengths["antenna"] > 1:
                self.axes += ("antenna",)
        self.shape = tuple(lengths.get(axis, 1) for axis in self.axes)
        self.dtype = complex_type(self._read(0, slice(0, 1)).dtype)

        count = max(1, _BLOCK_BYTES // array_bytes(shape[-3:], self.dtype))
        self._steps = {
            "drop": min(self._drops, max(1, count // self._subcarriers)),
            "subcarrier": min(self._subcarriers, count),
        }
        self.block_shape = tuple(self._steps.get(axis, lengths.get(axis, 1)) for axis in self.axes)

    def _read(self, drop: int, subcarriers: slice) -> np.ndarray:
        if self._is_wideband:
            return _as_array(self._source[drop, subcarriers])
        return _as_array(self._source[drop])[None]

    def blocks(self) -> Iterator[tuple[Index, np.ndarray]]:
        for drops in _slices(self._drops, self._steps["drop"]):
            for subcarriers in _slices(self._subcarriers, self._steps["subcarrier"]):
                values = np.stack(
                    [self._read(drop, subcarriers) for drop in range(drops.start, drops.stop)]
                )
                if "bs" not in self.axes:
                    users = values.shape[3]
                    values = values.swapaxes(2, 3).reshape(*values.shape[:2], 1, users, -1)
                parts = {"drop": drops, "subcarrier": subcarriers}
                index = tuple(parts.get(axis, slice(None)) for axis in self.axes)
                yield index, reorder(values, OUR_AXES, self.axes).astype(self.dtype, copy=False)


def _slices(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _write_v5(path: Path, precoder: _StoredPrecoder, variables: Mapping[str, Any]) -> None:
    from scipy.io import savemat

    values = np.empty(precoder.shape, precoder.dtype, order="F")
    for index, block in precoder.blocks():
        values[index] = block
    savemat(path, {"precoder": values, **variables}, appendmat=False, oned_as="column")


def _write_v73(path: Path, precoder: _StoredPrecoder, variables: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        dataset = _create(file, "precoder", precoder.shape, precoder.dtype, precoder.block_shape)
        padding = (slice(None),) * (dataset.ndim - len(precoder.shape))
        for index, block in precoder.blocks():
            dataset[padding + index[::-1]] = _as_stored(block, dataset.dtype)
        for name, value in variables.items():
            _write_variable(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, written by ucn_torch, HDF5 schema 1.00 .".ljust(116))
        file.write(bytes(8) + b"\x00\x02IM")


def _write_variable(file: Any, name: str, value: np.ndarray | str) -> None:
    is_text = isinstance(value, str)
    array = (
        np.frombuffer(value.encode("utf-16-le"), "<u2")[None] if isinstance(value, str) else value
    )
    dataset = _create(file, name, array.shape, array.dtype)
    if array.size:
        dataset[...] = _as_stored(array, dataset.dtype)
    if is_text:
        dataset.attrs["MATLAB_class"] = np.bytes_("char")
        dataset.attrs["MATLAB_int_decode"] = np.int32(2)


def _create(
    file: Any,
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    chunks: tuple[int, ...] | None = None,
) -> Any:
    """Create a dataset as MATLAB would: two axes or more, reversed, and its class noted."""
    padding = (1,) * (2 - len(shape))
    real = np.empty(0, dtype).real.dtype
    if math.prod(shape) == 0:  # An empty array is stored as its size.
        dataset = file.create_dataset(name, data=np.array(shape + padding, np.uint64))
        dataset.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        types = {"c": [("real", real), ("imag", real)], "b": np.uint8}
        dataset = file.create_dataset(
            name,
            padding + shape[::-1],
            types.get(dtype.kind, dtype),
            chunks=chunks and padding + chunks[::-1],
        )
    dataset.attrs["MATLAB_class"] = np.bytes_(_MATLAB_CLASSES.get(real.name, real.name))
    if dtype.kind == "b":
        dataset.attrs["MATLAB_int_decode"] = np.int32(1)
    return dataset


def _as_stored(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(np.atleast_1d(values).T).view(dtype)
