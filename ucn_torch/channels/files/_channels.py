"""One variable of channels, or a real and an imaginary one, as `[S, B, K, (N), M]` a drop."""

import math
import warnings

import numpy as np

from ucn_torch._support.memory import require_memory
from ucn_torch.channels.files._containers import Stack, is_vector
from ucn_torch.channels.files._keys import Contents, is_coeff
from ucn_torch.channels.files._layout import (
    BREAK,
    Layout,
    Reading,
    choose_reading,
    lay_out,
    reshaped,
    spell,
)
from ucn_torch.channels.files._links import path_layout, vector_reading
from ucn_torch.channels.files._options import Options
from ucn_torch.channels.files._variables import complex_type, format_shape, option, printable

# Small drops are read many at a time, since every read opens the file.
_READ_AHEAD_BYTES = 2**20
_EXAMPLE_AXES = {1: "user", 2: "user-antenna", 3: "user-bs-antenna"}


class StoredChannels:
    """The true channels of a file, or their estimates.

    Attributes:
        axes: The user's names, as a precoder that is laid out alike has them.
        sizes: The length of each of our axes: drop, band, bs, user, rx_antenna and antenna.
        summary: How the variable is read, in words.
    """

    def __init__(
        self, contents: Contents, name: str, options: Options, imag: Stack | None = None
    ) -> None:
        stack = contents.stack(name)
        self.what, self._band = stack.what, options.band
        if stack.dtype.kind == "b":
            raise ValueError(f"{self.what} is logical, so it cannot hold channels; see serving_key")
        stored_axes = options.axes or ()
        axes = [axis for axis in stored_axes if axis not in (BREAK, "real_imag", "path")]
        self.axes = tuple(a for n, a in enumerate(axes) if a == "1" or a not in axes[:n])
        self.has_band = self._band in self.axes
        self.summary = f"{printable(name)} ({stack}) as "
        if _has_paths(contents, name, options):
            self._parts = [self._from_paths(contents, name, options)]
        else:
            self._parts = self._from_arrays(contents, name, options, imag)
        self.is_padded = self._parts[0].is_padded
        self.is_real = imag is None and stack.dtype.kind != "c" and "real_imag" not in stored_axes
        self.summary += ", smaller antenna arrays padded with zeros" * self.is_padded
        self._is_plain = not stack.containers and self._parts[0].stack.first is stack.first
        self.dtype = complex_type(*(part.stack.dtype for part in self._parts))

        ours = ("drop", self._band, "bs", "user", "rx_antenna", "antenna")
        self.sizes = {axis: self._parts[0].length(axis) for axis in ours}
        self._split_antenna_axis(options.base_stations)
        if options.subcarriers not in (None, self.sizes[self._band]):
            raise ValueError(
                f"{self.what} holds {self.sizes[self._band]} subcarrier(s) and no delays to "
                f"compute {options.subcarriers} from; leave out subcarriers, and name a "
                f"subcarrier axis in {option('axes', '...')}"
            )
        self._subcarrier_bytes = math.prod(self.sizes[a] for a in ours[2:]) * self.dtype.itemsize
        require_memory(self._subcarrier_bytes, f"one drop of {self.what} ({stack})")
        self._block: tuple[int, np.ndarray] | None = None

    def _from_paths(self, contents: Contents, name: str, options: Options) -> Layout:
        gains, delays = contents.stack(name), None
        _require_axes(gains, options, example="user-bs")
        if not gains.containers and contents.delays_of(name) is None:
            raise ValueError(
                f"{self.what} is one array, but paths and delays are read only from cell or struct "
                "arrays of links; save the frequency response instead, which "
                "ucn_torch.sionna.channels_from_cir computes from Sionna's a and tau"
            )
        delay_name = contents.delays_of(name)
        if options.delay_key is not None:
            delay_name = contents.resolve("delay_key", options.delay_key)
        note = "paths summed at the carrier"
        if (options.subcarriers or 1) > 1:
            if delay_name is None:
                raise ValueError(
                    f"subcarriers need the delays of {self.what}; name them with "
                    f"{option('delay_key', 'NAME')}; the file holds {contents.listing()}"
                )
            delays = contents.stack(delay_name)
            note = f"with {printable(delay_name)} at a spacing of {options.subcarrier_spacing:g} Hz"
        self.axes += () if "antenna" in self.axes else ("antenna",)
        self.has_band = self.has_band or options.subcarriers is not None
        self.summary += f"{'-'.join(self.axes)}, {note}"
        return path_layout(gains, delays, options)

    def _from_arrays(
        self, contents: Contents, name: str, options: Options, imag: Stack | None
    ) -> list[Layout]:
        stacks = [stack := contents.stack(name)]
        rank = sum(1 if is_vector(level) else len(level.shape) for level in stack.levels)
        example = _EXAMPLE_AXES.get(rank, "drop-" * (rank - 3) + _EXAMPLE_AXES[3])
        axes = _require_axes(stack, options, example)
        notes = []
        if imag is not None:
            stacks.append(imag)
            if imag is stack or "real_imag" in axes:
                raise ValueError(
                    f"the imaginary part must be a second array, beside the real part {self.what}"
                )
            other = printable(imag.name) if options.imag_path is None else imag.what
            if imag.padded()[0].shape != stack.padded()[0].shape:
                raise ValueError(f"{self.what} is {stack}, but {other} is {imag}")
            notes.append(f"imaginary part {other}")
        if len(stacks) == 2 or "real_imag" in axes:
            if any(part.dtype.kind not in "iuf" for part in stacks):
                found = " and ".join(map(str, stacks))
                raise ValueError(
                    f"real and imaginary parts must be real, but {self.what} is {found}"
                )
        elif stack.dtype.kind != "c":
            notes.append("real-valued")
            for other in contents.lookalikes(name, options)[:1]:
                warnings.warn(
                    f"{self.what} is real, and {printable(other)} has the same shape; if that is "
                    f"the imaginary part, add {option('imag_key', printable(other))}",
                    stacklevel=2,
                )
        if options.reshape is not None:
            axes = tuple(axis for axis in axes if axis != BREAK)
            stacks = [reshaped(part, axes, options.reshape) for part in stacks]
            fastest = "first" if stack.first.matlab else "last"
            notes.append(f"reshaped to {format_shape(stacks[0].shape)}, {fastest} axis fastest")

        def choose(part: Stack) -> Reading:
            return vector_reading(part, axes) or choose_reading(part, part.levels, axes)

        layout = lay_out(stacks[0], choose)
        if "antenna" in layout.reading[-1] and "antenna" not in self.axes:
            self.axes += ("antenna",)
        self.summary += ", ".join([spell(layout.reading), *notes])
        return [layout, *(lay_out(part, lambda _: layout.reading) for part in stacks[1:])]

    def _split_antenna_axis(self, stations: int | None) -> None:
        if stations is None or stations == self.sizes["bs"]:
            return
        if "bs" in self.axes:
            raise ValueError(
                f"base_stations={stations}, but {self.what} has {self.sizes['bs']}; "
                "base_stations only splits an antenna axis that spans all BSs"
            )
        if self.sizes["antenna"] % stations:
            raise ValueError(
                f"{self.what} has {self.sizes['antenna']} antennas in all, which "
                f"base_stations={stations} does not divide"
            )
        self.sizes.update(bs=stations, antenna=self.sizes["antenna"] // stations)
        self.summary += f", {self.sizes['antenna']} consecutive antennas per BS"

    def read(self, drop: int, start: int, stop: int) -> np.ndarray:
        """Return a new, finite array `[stop - start, B, K, N, M]`."""
        size = (stop - start) * self._subcarrier_bytes
        require_memory(size, f"reading {stop - start} {self._band}(s) of {self.what}")
        count = _READ_AHEAD_BYTES // (self._subcarrier_bytes * self.sizes[self._band])
        if count < 2 or not self._is_plain:
            values = self._read(slice(drop, drop + 1), slice(start, stop))[0]
        else:
            first, block = drop - drop % count, self._block
            if block is None or block[0] != first:
                block = self._block = first, self._read(slice(first, first + count), slice(None))
            values = block[1][drop - first, start:stop].copy()
        self._check_finite(values, drop, start)
        return values

    def _read(self, drops: slice, band: slice) -> np.ndarray:
        parts = [
            part
            for layout in self._parts
            for part in layout.read(("real_imag", *self.sizes), drop=drops, **{self._band: band})
        ]
        if "bs" not in self.axes:
            split = (self.sizes["bs"], self.sizes["antenna"])
            parts = [
                np.moveaxis(p[:, :, 0].reshape(*p.shape[:2], *p.shape[3:5], *split), 4, 2)
                for p in parts
            ]
        values = parts[0].astype(self.dtype, order="C")
        if len(parts) == 2:
            values.imag = parts[1]
        return values

    def _check_finite(self, values: np.ndarray, drop: int, start: int) -> None:
        finite = np.isfinite(values)
        if finite.all():
            return
        index = np.unravel_index(finite.argmin(), finite.shape)
        position = dict(zip(self.sizes, (drop, *map(int, index)), strict=True))
        position[self._band] += start
        if "bs" not in self.axes:
            position["antenna"] += position["bs"] * self.sizes["antenna"]
        named = {axis: number for axis, number in position.items() if axis in self.axes}
        kind = "NaN" if np.isnan(values[index]) else "infinity"
        raise ValueError(f"{self.what} holds {kind} at {self._parts[0].locate(named)}")


def _has_paths(contents: Contents, name: str, options: Options) -> bool:
    is_quadriga = contents.delays_of(name) or (is_coeff(name) and contents.stack(name).containers)
    return bool(is_quadriga or options.delay_key is not None or "path" in (options.axes or ()))


def _require_axes(stack: Stack, options: Options, example: str) -> tuple[str, ...]:
    if options.axes is None:
        raise ValueError(
            f"{stack.what} is {stack}; name its axes in their order, for example "
            f"{option('axes', example)}"
        )
    return options.axes
