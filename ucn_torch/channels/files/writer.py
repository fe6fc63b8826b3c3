"""Precoders as `.mat` files for MATLAB and Octave."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ucn_torch._support.atomic import atomic_path
from ucn_torch._support.checks import check_flag, check_int
from ucn_torch.channels.files._layout import reorder
from ucn_torch.channels.files._variables import Index, array_bytes, complex_type, format_shape
from ucn_torch.channels.files.formats._torch import to_numpy
from ucn_torch.channels.files.reader import ChannelFiles

# A file carries the lowest format version that knows all its axes, and its groups.
_AXIS_VERSIONS = {"stream": 2, "draw": 2}
_GROUP_VERSION = 3
# MAT-file version 5 suits more readers, but is written from memory.
_LARGEST_V5_BYTES = 2**26
_BLOCK_BYTES = 2**22
_MATLAB_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def save_precoder(
    path: str | os.PathLike[str],
    precoder: Any,
    *,
    like: ChannelFiles | None = None,
    extras: Mapping[str, Any] | None = None,
    streams: int | None = None,
    fading_draws: bool = False,
    group_size: int = 1,
) -> None:
    """Write `precoder`, `precoder_axes` and `format_version` to a `.mat` file, atomically.

    The values are never conjugated: `y = h^H p` and `y = sum(channels * p)` share one p.
    Above 64 MiB the file is version 7.3, and is written in bounded memory.

    Args:
        path: The file. An existing one is replaced.
        precoder: `[drop, B, K, M]`, `[drop, subcarrier, B, K, M]` or one `[B, K, M]`, in square
            roots of watts: a tensor, an array, or an object with `shape`, `dtype` and indexing
            by `[drop]` and `[drop, start:stop]`.
        like: Store the axes as these files do, with the streams in the receive antennas' place;
            a subcarrier or drop axis that they lack comes last. By default the axes stay
            as given.
        extras: Further variables by name: numbers, arrays or text, stored as they are.
        streams: D, if the precoder ends in `[B, K, D, M]`. It does if the users of `like` have
            several antennas.
        fading_draws: True if the second axis holds fading draws, as it does if `like` has them.
        group_size: How many neighbouring subcarriers or draws share a precoder. Above 1, their
            axis has an entry for each group, and the file holds `group_size` too.

    Examples:
        >>> save_precoder("precoder.mat", precoder, extras={"power_dbm": 40.0})
        >>> torch.equal(load_channels("precoder.mat", axes="bs-user-antenna"), precoder)
        True
    """
    if Path(path).suffix.lower() != ".mat":
        raise ValueError(f"save_precoder writes .mat files, got {os.fspath(path)}")
    if not isinstance(like, ChannelFiles | None):
        raise TypeError(f"like must come from open_channels, got {type(like).__name__}")
    if streams is not None:
        check_int("streams", streams, 1)
    has_draws = check_flag("fading_draws", fading_draws) if like is None else like.fading_draws
    band, group_size = "draw" if has_draws else "subcarrier", check_int("group_size", group_size, 1)
    stored = _StoredPrecoder(precoder, like, streams, band, group_size)
    numbers = {"format_version": max(_AXIS_VERSIONS.get(axis, 1) for axis in stored.axes)}
    if group_size > 1:
        numbers = {"format_version": _GROUP_VERSION, "group_size": group_size}
    variables: dict[str, Any] = {"precoder_axes": "-".join(stored.axes)}
    variables |= {name: np.array(float(number)) for name, number in numbers.items()}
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

    def __init__(
        self,
        precoder: Any,
        like: ChannelFiles | None,
        streams: int | None,
        band: str,
        group_size: int,
    ) -> None:
        if not hasattr(precoder, "shape"):
            raise TypeError(f"precoder must be a tensor or an array, got {type(precoder).__name__}")
        shape = tuple(map(int, precoder.shape))
        has_streams = streams is not None or (like is not None and like.rx_antennas is not None)
        inner = ("bs", "user", "stream", "antenna") if has_streams else ("bs", "user", "antenna")
        outer = len(shape) - len(inner)
        if outer not in (0, 1, 2) or 0 in shape or streams not in (None, shape[-2]):
            link = f"B, K, {streams or 'D'}, M" if has_streams else "B, K, M"
            raise ValueError(
                f"precoder must be [drop, ({band}), {link}] and not empty, got {list(shape)}"
            )
        self._source, self._band = precoder if outer else precoder[None], band
        self._given = (*("drop", band)[:outer], *inner)
        self._lengths = dict.fromkeys(("drop", band, "bs", "user", "stream", "antenna"), 1)
        self._lengths.update(zip(self._given, shape, strict=True))
        self.axes = self._given if like is None else self._axes_like(like, shape, group_size)
        lengths = dict(self._lengths)
        if "bs" not in self.axes:
            lengths["antenna"] *= lengths["bs"]
        self.shape = tuple(lengths.get(axis, 1) for axis in self.axes)
        self.dtype = complex_type(self._read(0, slice(0, 1)).dtype)

        count = max(1, _BLOCK_BYTES // array_bytes(shape[outer:], self.dtype))
        self._steps = {
            "drop": min(lengths["drop"], max(1, count // lengths[band])),
            band: min(lengths[band], count),
        }
        self.block_shape = tuple(self._steps.get(axis, lengths.get(axis, 1)) for axis in self.axes)

    def _axes_like(
        self, like: ChannelFiles, shape: tuple[int, ...], group_size: int
    ) -> tuple[str, ...]:
        _, subcarriers, stations, users, streams, antennas = self._lengths.values()
        groups = math.ceil(like.subcarriers / group_size)
        fits = (subcarriers, stations, users, antennas) == (groups, *like.shape)
        if not fits or streams > (like.rx_antennas or 1):
            expected = [like.subcarriers] * like.has_subcarrier_axis + list(like.shape)
            expected[-1:-1] = [like.rx_antennas] if like.rx_antennas else []
            note = f", and group_size={group_size} makes {groups} groups" * (subcarriers != groups)
            raise ValueError(
                f"precoder is {format_shape(shape)}, but the channels are drops x "
                f"{format_shape(expected)}{note}"
            )
        stream = "stream" if "stream" in self._given else "rx_antenna"
        axes = [stream if axis == "rx_antenna" else axis for axis in like._axes]
        lacking = [axis for axis in (self._band, "drop") if axis not in axes]
        return (*axes, *(axis for axis in lacking if self._lengths[axis] > 1))

    def _read(self, drop: int, band: slice) -> np.ndarray:
        """Return `[band, B, K, D, M]`."""
        values = self._source[drop, band] if self._band in self._given else self._source[drop]
        return _as_array(values).reshape(-1, *list(self._lengths.values())[2:])

    def blocks(self) -> Iterator[tuple[Index, np.ndarray]]:
        for drops in _slices(self._lengths["drop"], self._steps["drop"]):
            for band in _slices(self._lengths[self._band], self._steps[self._band]):
                values = np.stack([self._read(d, band) for d in range(drops.start, drops.stop)])
                if "bs" not in self.axes:
                    values = np.moveaxis(values, 2, 4)
                    values = values.reshape(*values.shape[:4], -1)[:, :, None]
                parts = {"drop": drops, self._band: band}
                index = tuple(parts.get(axis, slice(None)) for axis in self.axes)
                values = reorder(values, tuple(self._lengths), self.axes)
                yield index, values.astype(self.dtype, copy=False)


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
