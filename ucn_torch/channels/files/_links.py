"""Channels stored link by link, as QuaDRiGa's path coefficients and delays."""

from typing import NamedTuple

import numpy as np

from ucn_torch.channels.files._dense import complex_type
from ucn_torch.channels.files._layout import Layout, several_antennas
from ucn_torch.channels.files._selection import Contents, Options, is_coeff
from ucn_torch.channels.files._variables import (
    Array,
    array_bytes,
    format_shape,
    option,
    read_whole,
)
from ucn_torch.memory import require_memory

_CELL_AXES = ("drop", "bs", "user")
_INNER_AXES = ("rx_antenna", "antenna", "path", "subcarrier")
_SUBCARRIERS_AT_ONCE = 256


class _Link(NamedTuple):
    coefficients: np.ndarray  # [M, paths]
    delays: np.ndarray | None  # Seconds, [M, paths] or [1, paths].


class LinkChannels:
    def __init__(
        self, contents: Contents, name: str, axes: tuple[str, ...], options: Options
    ) -> None:
        self._what = what = contents.what(name)
        if options.imag_key is not None or "real_imag" in axes:
            raise ValueError(f"{what} is stored link by link, so its cells must be complex")
        if "subcarrier" in axes and options.subcarriers is None:
            raise ValueError(
                f"{what} is stored link by link and has no subcarrier axis; the options "
                "subcarriers and subcarrier_spacing compute one from the delays"
            )
        self.array = _as_cells(contents.array(name), what)
        self.layout = Layout.fit(tuple(a for a in axes if a not in _INNER_AXES), self.array, what)
        self.axes = tuple(axis for axis in axes if axis != "path")
        self.axes += () if "antenna" in axes else ("antenna",)
        self.summary = f"{name} ({self.array}) as {'-'.join(self.layout.names)}"

        delay_name = contents.delays_of(name)
        if options.delay_key is not None:
            delay_name = contents.resolve("delay_key", options.delay_key)
        self._has_paths = delay_name is not None or is_coeff(name) or "path" in axes
        self._spacing = options.subcarrier_spacing
        self.subcarriers = options.subcarriers or 1
        self.has_subcarrier_axis = options.subcarriers is not None
        self._delays = None
        if self.subcarriers > 1:
            if delay_name is None:
                raise ValueError(
                    f"subcarriers need the delays of {what}; name them with "
                    f"{option('delay_key', 'NAME')}; the file holds {contents.listing()}"
                )
            self._delays = _as_cells(contents.array(delay_name), contents.what(delay_name))
            if self._delays.shape != self.array.shape:
                raise ValueError(f"{what} is {self.array}, but {delay_name} is {self._delays}")
            self.summary += f", with {delay_name} at a spacing of {self._spacing:g} Hz"
        elif self._has_paths:
            self.summary += ", paths summed at the carrier"

        self.drops, stations, users = map(self.layout.length, _CELL_AXES)
        corner = dict.fromkeys(_CELL_AXES, slice(0, 1))
        first = self._coefficients(
            self.layout.read(self.array, _CELL_AXES, **corner).flat[0], 0, 0, 0
        )
        self.shape = (stations, users, len(first))
        self.dtype = complex_type(first.dtype)
        size = stations * users * first.nbytes + array_bytes(self.shape, self.dtype)
        require_memory(size, f"one drop of {what} ({self.array})")
        self._drop: tuple[int, dict[tuple[int, int], _Link]] | None = None

    def read(self, drop: int, start: int, stop: int) -> np.ndarray:
        """Return a new array `[stop - start, B, K, M]`. Subcarrier `N // 2` is the carrier."""
        cached = self._drop
        if cached is None or cached[0] != drop:
            cached = self._drop = drop, self._links(drop)
        offsets = (np.arange(start, stop) - self.subcarriers // 2) * (self._spacing or 0.0)
        values = np.empty((stop - start, *self.shape), self.dtype)
        with np.errstate(invalid="ignore", over="ignore"):  # The caller says where.
            for (bs, user), (coefficients, delays) in cached[1].items():
                if delays is None:
                    values[:, bs, user] = coefficients.sum(axis=1)
                else:
                    _frequency_response(coefficients, delays, offsets, out=values[:, bs, user])
        return values

    def locate(self, drop: int, subcarrier: int, bs: int, user: int, antenna: int) -> str:
        return f"antenna {antenna} of {self._cell(drop, bs, user)}"

    def _cell(self, drop: int, bs: int, user: int) -> str:
        position = {"drop": drop, "bs": bs, "user": user}
        return f"the link {self.layout.locate(position, self.array)}"

    def _links(self, drop: int) -> dict[tuple[int, int], _Link]:
        def cells(array: Array) -> np.ndarray:
            return self.layout.read(array, _CELL_AXES, drop=slice(drop, drop + 1))[0]

        delay_cells = None if self._delays is None else cells(self._delays)
        links = {}
        for (bs, user), cell in np.ndenumerate(cells(self.array)):
            coefficients = self._coefficients(cell, drop, bs, user)
            if len(coefficients) != self.shape[2]:
                raise ValueError(
                    f"{self._what} has {len(coefficients)} antennas at "
                    f"{self._cell(drop, bs, user)} but {self.shape[2]} at the first; "
                    "pad the smaller arrays with zeros"
                )
            delays = None
            if delay_cells is not None:
                delays = self._fit_delays(delay_cells[bs, user], coefficients, drop, bs, user)
            links[bs, user] = _Link(coefficients, delays)
        return links

    def _coefficients(self, cell: object, *link: int) -> np.ndarray:
        """Return `[M, paths]` from `[1, M, paths, 1]`, or from a plain vector."""
        if not isinstance(cell, np.ndarray) or cell.dtype.kind not in "iufc" or cell.size == 0:
            raise ValueError(f"{self._what} holds no numbers at {self._cell(*link)}")
        if not self._has_paths and cell.ndim <= 2 and cell.size == max(cell.shape, default=1):
            return cell.reshape(-1, 1)
        receivers, antennas, paths = (*cell.shape, 1, 1, 1)[:3]
        if self._has_paths and cell.size == antennas * paths:
            return cell.reshape(antennas, paths)
        what = f"{self._what}, {format_shape(cell.shape)} at {self._cell(*link)},"
        if not self._has_paths:
            raise ValueError(
                f"{what} is not a vector of antennas; if it is receive antenna x antenna x path, "
                f"add {option('delay_key', 'NAME')}, or else join the cells into one array"
            )
        if receivers > 1:
            raise several_antennas(what, receivers)
        raise ValueError(f"{what} has several snapshots; save one, such as coeff(:,:,:,1)")

    def _fit_delays(self, cell: object, coefficients: np.ndarray, *link: int) -> np.ndarray:
        antennas, paths = coefficients.shape
        delays = np.asarray(cell)
        if delays.dtype.kind not in "iuf" or not np.isfinite(delays).all():
            fault = "NaN, infinity or no real numbers"
        elif delays.size == paths == max(delays.shape, default=1):
            return delays.reshape(1, paths).astype(float)
        elif delays.size == coefficients.size and delays.shape[:2] == (1, antennas):
            delays = delays.reshape(antennas, paths).astype(float, copy=False)
            return delays[:1] if (delays == delays[:1]).all() else delays
        else:
            fault = f"{format_shape(delays.shape)} values for {antennas} antennas, {paths} paths"
        raise ValueError(f"the delays of {self._what} hold {fault} at {self._cell(*link)}")


def _frequency_response(
    coefficients: np.ndarray, delays: np.ndarray, offsets: np.ndarray, *, out: np.ndarray
) -> None:
    for start in range(0, len(offsets), _SUBCARRIERS_AT_ONCE):
        part = slice(start, start + _SUBCARRIERS_AT_ONCE)
        phases = np.exp(-2j * np.pi * offsets[part, None, None] * delays)
        if len(delays) == 1:
            out[part] = phases[:, 0] @ coefficients.T
        else:
            out[part] = (phases * coefficients).sum(axis=2)


def _as_cells(array: Array, what: str) -> Array:
    """Present a field of a 1 x 1 struct, which is a single link, as a 1 x 1 cell array."""
    if array.is_cells:
        return array
    require_memory(array_bytes(array.shape, array.dtype), what)

    def load() -> np.ndarray:
        cells = np.empty((1, 1), object)
        cells[0, 0] = array.read((slice(None),) * len(array.shape))
        return cells

    return Array((1, 1), np.dtype(object), read_whole(load), matlab=True)
