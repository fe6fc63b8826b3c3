"""Channels stored as one array, or as a real and an imaginary one."""

import numpy as np

from ucn_torch.channels.files._layout import OUR_AXES, Layout
from ucn_torch.channels.files._selection import Contents, Options
from ucn_torch.channels.files._variables import option
from ucn_torch.memory import require_memory

# Small drops are read many at a time, since every read opens the file.
_READ_AHEAD_BYTES = 2**20


def complex_type(*dtypes: np.dtype) -> np.dtype:
    single = np.result_type(*dtypes, np.complex64) == np.complex64
    return np.dtype(np.complex64 if single else np.complex128)


class DenseChannels:
    def __init__(
        self, contents: Contents, name: str, axes: tuple[str, ...], options: Options
    ) -> None:
        self.array = contents.array(name)
        what = contents.what(name)
        if self.array.dtype.kind == "b":
            raise ValueError(f"{what} is logical, so it cannot hold channels; see serving_key")
        if "path" in axes or options.delay_key is not None:
            raise ValueError(
                f"{what} is one array, but paths and delays are read only from cell or struct "
                "arrays of links; save the frequency response instead"
            )
        self.layout = Layout.fit(axes, self.array, what)
        self.axes = tuple(axis for axis in axes if axis != "real_imag")
        self.summary = f"{name} ({self.array}) as {'-'.join(axes)}"

        self._parts = [self.array]
        if options.imag_key is not None:
            imag_name = contents.resolve("imag_key", options.imag_key)
            imag = contents.array(imag_name)
            if imag_name == name or "real_imag" in axes:
                raise ValueError(f"imag_key must name a second array, beside the real part {what}")
            if imag.shape != self.array.shape:
                raise ValueError(f"{what} is {self.array}, but {imag_name} is {imag}")
            self._parts.append(imag)
            self.summary += f", imaginary part {imag_name}"
        is_split = len(self._parts) == 2 or "real_imag" in axes
        if is_split and any(part.dtype.kind not in "iuf" for part in self._parts):
            found = " and ".join(map(str, self._parts))
            raise ValueError(f"real and imaginary parts must be real, but {what} is {found}")
        if not is_split and self.array.dtype.kind != "c":
            self.summary += ", real-valued"
        self.dtype = complex_type(*(part.dtype for part in self._parts))

        self.drops, self.subcarriers, stations, users, antennas = map(self.layout.length, OUR_AXES)
        self.has_subcarrier_axis = "subcarrier" in axes
        if options.subcarriers not in (None, self.subcarriers):
            raise ValueError(
                f"{what} holds {self.subcarriers} subcarrier(s) and no delays to compute "
                f"{options.subcarriers} from; leave out subcarriers, and name a subcarrier axis "
                f"in {option('axes', '...')}"
            )
        if "bs" not in axes and options.base_stations is not None:
            stations = options.base_stations
            if antennas % stations:
                raise ValueError(
                    f"{what} has {antennas} antennas in all, which base_stations={stations} "
                    "does not divide"
                )
            antennas //= stations
            self.summary += f", {antennas} consecutive antennas per BS"
        self.shape = (stations, users, antennas)
        self._subcarrier_bytes = stations * users * antennas * self.dtype.itemsize
        require_memory(self._subcarrier_bytes, f"one drop of {what} ({self.array})")
        self._block: tuple[int, np.ndarray] | None = None

    def read(self, drop: int, start: int, stop: int) -> np.ndarray:
        """Return a new array `[stop - start, B, K, M]`."""
        count = _READ_AHEAD_BYTES // (self._subcarrier_bytes * self.subcarriers)
        if count < 2:
            return self._read(slice(drop, drop + 1), slice(start, stop))[0]
        first = drop - drop % count
        block = self._block
        if block is None or block[0] != first:
            block = self._block = first, self._read(slice(first, first + count), slice(None))
        return block[1][drop - first, start:stop].copy()

    def locate(self, drop: int, subcarrier: int, bs: int, user: int, antenna: int) -> str:
        if "bs" not in self.axes:
            antenna += bs * self.shape[2]
        position = dict(zip(OUR_AXES, (drop, subcarrier, bs, user, antenna), strict=True))
        return self.layout.locate(position, self.array)

    def _read(self, drops: slice, subcarriers: slice) -> np.ndarray:
        wanted = ("real_imag", *OUR_AXES)
        parts = [
            self._split_antennas(part)
            for array in self._parts
            for part in self.layout.read(array, wanted, drop=drops, subcarrier=subcarriers)
        ]
        values = parts[0].astype(self.dtype, order="C")
        if len(parts) == 2:
            values.imag = parts[1]
        return values

    def _split_antennas(self, values: np.ndarray) -> np.ndarray:
        if "bs" in self.axes:
            return values
        stations, users, antennas = self.shape
        return values.reshape(*values.shape[:2], users, stations, antennas).swapaxes(2, 3)
