"""Drops from a file, a folder or a glob, read as they are needed."""

import bisect
import math
import operator
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ucn_torch._support.memory import require_memory
from ucn_torch.channels.files._companions import KINDS
from ucn_torch.channels.files._file import AxisLengths, ChannelFile, describe_paths
from ucn_torch.channels.files._options import Options
from ucn_torch.channels.files.formats import find_files

# `ucn_torch.channels` exports this module's names, so it cannot be imported before them.
if TYPE_CHECKING:
    from ucn_torch.channels.source import DropReader, Estimates

_LOAD_CHUNK_BYTES = 2**26


class ChannelFiles:
    """The drops that `open_channels` found: `len(files)` of them, `files[i]` a `DropReader`.

    Attributes:
        paths: The files, in the order of their drops.
        shape: The numbers of BSs, users and antennas.
        rx_antennas: Each user's antennas, or `None` for one: the channels then lack that axis.
        subcarriers: The number of subcarriers, or of fading draws, of each drop; else 1.
        fading_draws: Whether `axes` names a `draw` axis, which takes the subcarriers' place.
        has_drop_axis: Whether `axes` names one, or the files of a folder or glob are drops.
        has_subcarrier_axis: Whether `axes` names one or `draw`, or `subcarriers` was given.
        description: Two lines that say how the files are read.

    Examples:
        >>> np.save("drops.npy", np.ones((5, 3, 4, 8), complex))
        >>> files = open_channels("drops.npy", axes="drop-bs-user-antenna")
        >>> len(files), files.shape
        (5, (3, 4, 8))
    """

    rx_antennas: int | None = None
    fading_draws: bool = False
    _imag_paths: tuple[Path, ...] = ()

    def __init__(self, paths: tuple[Path, ...], options: Options, *, is_collection: bool) -> None:
        if options.imag_path is not None:
            self._imag_paths = find_files(options.imag_path)
            imaginary = set(self._imag_paths)
            paths = tuple(path for path in paths if path not in imaginary)
            if len(paths) != len(imaginary):
                raise ValueError(
                    f"imag_path names {describe_paths(self._imag_paths)}, and path names "
                    f"{_count(len(paths), 'other file')}; each real part needs one imaginary part"
                )
        self.paths = paths
        self._options = options
        self._open_file: ChannelFile | None = None
        self._starts = [0]
        self._dtype = torch.complex64
        self.fading_draws = options.band == "draw"
        for number in range(1 if options.each_file else len(paths)):
            self._add(number)
        self.has_drop_axis = "drop" in self._axes or (is_collection and not options.each_file)
        # Faults of the first drop, and a variable too large to read, show at once.
        first = self[0]
        _ = first.read(0, 1), first.read_estimates(0, 1), first.weights, first.serving
        self.description = self._describe()

    def _add(self, number: int) -> None:
        file = self._file(number)
        sizes = file.sizes
        if number == 0:
            self.shape: tuple[int, int, int] = sizes.stations, sizes.users, sizes.antennas
            self.rx_antennas = sizes.rx_antennas if sizes.rx_antennas > 1 else None
            self.subcarriers: int = sizes.subcarriers
            self.has_subcarrier_axis: bool = file.channels.has_band
            self._axes: tuple[str, ...] = file.channels.axes
            self._summary: str = file.channels.summary
        elif sizes != self._sizes(sizes.drops):
            raise ValueError(
                f"the files disagree: {self.paths[0]} has {self._spell(self._sizes(1))}, but "
                f"{self.paths[number]} has {self._spell(sizes)}; choose files of one size with "
                "a glob"
            )
        if file.channels.dtype.itemsize > self._dtype.itemsize:
            self._dtype = torch.complex128
        self._starts.append(self._starts[-1] + sizes.drops)

    def _sizes(self, drops: int) -> AxisLengths:
        stations, users, antennas = self.shape
        return AxisLengths(
            drops, self.subcarriers, stations, users, self.rx_antennas or 1, antennas
        )

    def _spell(self, sizes: AxisLengths) -> str:
        users = _count(sizes.users, "user")
        if sizes.rx_antennas > 1:
            users += f" of {sizes.rx_antennas} antennas"
        counts = [_count(sizes.stations, "BS"), users, _count(sizes.antennas, "antenna")]
        if sizes.subcarriers > 1:
            counts.append(_count(sizes.subcarriers, self._options.band))
        return ", ".join(counts)

    def _describe(self) -> str:
        options = self._options
        labels = {"estimate_key": "estimates"} | {name: kind.label for name, kind in KINDS.items()}
        keys = options.other_keys
        notes = [
            f"{_count(len(self), 'drop')} of {self._spell(self._sizes(1))}",
            "conjugated on reading (y = h^H x)" if options.conjugate else "no conjugate (y = h x)",
            *(f"{label} from {keys[name]}" for name, label in labels.items() if name in keys),
        ]
        return f"{describe_paths(self.paths)}: {self._summary}\n{'; '.join(notes)}"

    def _file(self, number: int) -> ChannelFile:
        # One file is kept at a time, since some formats hold a whole variable in memory.
        part = slice(None) if self._options.each_file else slice(number, number + 1)
        file, paths = self._open_file, self.paths[part]
        if file is None or file.paths != paths:
            file = self._open_file = None
            file = self._open_file = ChannelFile(paths, self._imag_paths[part], self._options)
        return file

    def _find(self, drop: int) -> tuple[ChannelFile, int]:
        number = bisect.bisect_right(self._starts, drop) - 1
        file = self._file(number)
        first, end = self._starts[number : number + 2]
        if file.sizes != self._sizes(end - first):
            raise ValueError(f"{describe_paths(file.paths)} has changed since it was opened")
        return file, drop - first

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, drop: int) -> "DropReader":
        if not -len(self) <= operator.index(drop) < len(self):
            raise IndexError(f"there is no drop {drop} among {len(self)}")
        return _StoredDrop(self, operator.index(drop) % len(self))

    def __iter__(self) -> Iterator["DropReader"]:
        return (self[drop] for drop in range(len(self)))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_open_file": None}  # A worker process opens its own.

    def __repr__(self) -> str:
        return f"<ChannelFiles {'; '.join(self.description.splitlines())}>"


@dataclass(frozen=True)
class _StoredDrop:
    files: ChannelFiles
    number: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.files.shape

    @property
    def rx_antennas(self) -> int | None:
        return self.files.rx_antennas

    @property
    def subcarriers(self) -> int:
        return self.files.subcarriers

    @property
    def fading_draws(self) -> bool:
        return self.files.fading_draws

    @property
    def weights(self) -> Tensor | None:
        file, drop = self.files._find(self.number)
        weights = file.beside("weights_key", drop)
        return None if weights is None else self._tensor(weights[0].astype(float))

    @property
    def serving(self) -> Tensor | None:
        file, drop = self.files._find(self.number)
        serving = file.beside("serving_key", drop)
        return None if serving is None else torch.from_numpy(serving[0].astype(bool, order="C"))

    def read(self, start: int, stop: int) -> Tensor:
        file, drop = self._locate(start, stop)
        return self._channels(file.read(drop, start, stop))

    def read_estimates(self, start: int, stop: int) -> "Estimates | None":
        from ucn_torch.channels.source import Estimates

        if self.files._options.estimate_key is None:
            return None
        file, drop = self._locate(start, stop)
        channels, *errors = file.read_estimates(drop, start, stop)
        assert channels is not None
        return Estimates(
            self._channels(channels), *(None if e is None else self._tensor(e) for e in errors)
        )

    def _locate(self, start: int, stop: int) -> tuple[ChannelFile, int]:
        if not 0 <= start < stop <= self.subcarriers:
            raise ValueError(
                f"cannot read {self.files._options.band}s {start} to {stop - 1} of a drop with "
                f"{self.subcarriers}"
            )
        return self.files._find(self.number)

    def _channels(self, values: np.ndarray) -> Tensor:
        return self._tensor(values if self.rx_antennas else values[..., 0, :])

    def _tensor(self, values: np.ndarray) -> Tensor:
        tensor, dtype = torch.from_numpy(np.ascontiguousarray(values)), self.files._dtype
        return tensor.to(dtype if tensor.is_complex() else dtype.to_real())


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def open_channels(
    path: str | os.PathLike[str],
    *,
    axes: str | Sequence[str] | None = None,
    key: str | None = None,
    imag_key: str | None = None,
    base_stations: int | None = None,
    reshape: str | Sequence[int] | None = None,
    each_file: str | None = None,
    conjugate: bool = False,
    path_loss_key: str | None = None,
    gain_key: str | None = None,
    delay_key: str | None = None,
    subcarriers: int | None = None,
    subcarrier_spacing: float | None = None,
    weights_key: str | None = None,
    serving_key: str | None = None,
    estimate_key: str | None = None,
    error_covariance_key: str | None = None,
    error_variance_key: str | None = None,
    imag_path: str | os.PathLike[str] | None = None,
    skip_columns: int = 0,
    first_bs: int | None = None,
) -> ChannelFiles:
    """Open stored channels, to be read a drop and a few subcarriers at a time.

    Values are linear amplitudes. Double precision is read as complex128, the rest as complex64.
    Cells, struct arrays, lists and numbered variables are outer axes: name them first in `axes`.
    BSs or users with fewer antennas than others are padded with zeros.
    What goes with the channels has its axes in their order, or names its own, as `beta:user-bs`.

    Args:
        path: A `.npy`, `.npz`, `.mat`, `.h5`, `.pt`, `.safetensors` or text file, a folder or a
            glob.
        axes: The stored axes in order, such as `"user-bs-antenna"`. Further names are `drop`,
            `subcarrier`, `draw` (fading draws of one layout), `rx_antenna`, `real_imag` and `1`
            (any other axis of length 1). A name given twice merges those axes.
        key: The variable, if there are several; `outer/inner` inside a group or struct. A `*`
            stands for a number, as in `H*` for `H1`, `H2` and so on. An index chooses a part:
            `H{2}` counts from 1 as MATLAB does, and `H[1]` from 0.
        imag_key: The variable with the imaginary part, if that is stored apart.
        base_stations: The number of BSs, if one `antenna` axis spans them all, BS after BS.
        reshape: The lengths of `axes` but for `drop`, such as `"2x4x3"`, if they are stored flat.
        each_file: What a file of a folder or glob holds, if not drops: one `bs`, `user`,
            `subcarrier` or `draw`.
        conjugate: True if the file holds h of `y = h^H x`, as the paper writes it.
        path_loss_key: The variable with each link's path loss in dB, if that is stored apart.
        gain_key: The same as a linear power gain.
        delay_key: The cells with each link's delays in seconds, if not named `delay`.
        subcarriers: How many to compute from each link's paths. By default, the carrier alone.
        subcarrier_spacing: Their spacing in Hz. Subcarrier `subcarriers // 2` is the carrier.
        weights_key: The variable with the users' weights.
        serving_key: The variable with the serving mask, or with the number of each user's BS.
        estimate_key: The variable with the channels' estimates, laid out as the channels.
        error_covariance_key: The variable with each link's `E[e e^H]`, for the error `e` of those.
        error_variance_key: The same as a multiple of the identity: one number, or one a link.
        imag_path: The files with the imaginary part, one for each of `path`, in the same order.
        skip_columns: How many leading columns of a text file hold labels.
        first_bs: 0 or 1: the number of the first BS in `serving_key`, if its values do not show it.

    Examples:
        >>> np.save("band.npy", np.ones((4, 3, 8, 64), complex))
        >>> files = open_channels("band.npy", axes="user-bs-antenna-subcarrier")
        >>> files[0].read(10, 12).shape
        torch.Size([2, 3, 4, 8])
    """
    options = Options.parse(**{name: value for name, value in locals().items() if name != "path"})
    paths = find_files(path)
    return ChannelFiles(paths, options, is_collection=not os.path.isfile(os.path.expanduser(path)))


def load_channels(
    path: str | os.PathLike[str],
    axes: str | Sequence[str] | None = None,
    key: str | None = None,
    **options: Any,
) -> Tensor:
    """Return stored channels as one complex tensor `[(drop), (subcarrier), B, K, (N), M]`.

    The options are those of `open_channels`. There is a drop axis if `axes` names one or the
    files of a folder or glob are drops; a subcarrier axis if `axes` names one or `draw`, or
    `subcarriers` is given; and an axis `N` if users have several antennas.

    Examples:
        >>> np.save("drop.npy", np.ones((4, 3, 8), complex))
        >>> load_channels("drop.npy", axes="user-bs-antenna").shape
        torch.Size([3, 4, 8])
    """
    files = open_channels(path, axes=axes, key=key, **options)
    shape = files[0].read(0, 1).shape[1:]
    subcarrier_bytes = math.prod(shape) * files._dtype.itemsize
    require_memory(
        len(files) * files.subcarriers * subcarrier_bytes,
        f"loading all of {os.fspath(path)} (open_channels reads it in pieces)",
    )
    channels = torch.empty(len(files), files.subcarriers, *shape, dtype=files._dtype)
    step = max(1, _LOAD_CHUNK_BYTES // subcarrier_bytes)
    for number, drop in enumerate(files):
        for start in range(0, files.subcarriers, step):
            stop = min(start + step, files.subcarriers)
            channels[number, start:stop] = drop.read(start, stop)
    channels = channels if files.has_subcarrier_axis else channels[:, 0]
    return channels if files.has_drop_axis else channels[0]
