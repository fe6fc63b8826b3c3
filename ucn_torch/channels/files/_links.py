"""Cells that hold one link each: its antennas, or QuaDRiGa's path coefficients and delays."""

import math
import warnings
from functools import partial

import numpy as np

from ucn_torch._support.memory import require_memory
from ucn_torch.channels.files._containers import Stack, is_vector, map_cells
from ucn_torch.channels.files._layout import (
    BREAK,
    Layout,
    Reading,
    choose_reading,
    lay_out,
    meaning,
    plain_reading,
    spell,
    stored_names,
)
from ucn_torch.channels.files._options import Options
from ucn_torch.channels.files._variables import (
    Array,
    Cells,
    Index,
    Node,
    Unusable,
    array_bytes,
    complex_type,
    format_shape,
    option,
)

_LINK_AXES = ("rx_antenna", "antenna", "subcarrier")
_SUBCARRIERS_AT_ONCE = 256


def vector_reading(stack: Stack, axes: tuple[str, ...]) -> Reading | None:
    """A cell array of vectors holds a link's antennas in each, if the other names fit it."""
    if len(stack.containers) != 1 or not stack.containers[0].matlab or not is_vector(stack.first):
        return None
    if {BREAK, "subcarrier", "draw", "real_imag"} & set(axes):
        return None
    reading = tuple(name for name in axes if name not in _LINK_AXES), ("antenna",)
    if stored_names(stack.levels, reading) is None or "1" in meaning(stack.levels, reading):
        return None
    plain = plain_reading(stack.levels, axes)
    if plain is not None and meaning(stack.levels, plain) != meaning(stack.levels, reading):
        warnings.warn(
            f"{stack.what} is {stack}, and is read as {spell(reading)}, one link a cell; give "
            f"that as axes to confirm it, or {spell(plain)} if that is what you mean",
            stacklevel=2,
        )
    return reading


def path_layout(gains: Stack, delays: Stack | None, options: Options) -> Layout:
    """Return the links' frequency response. Subcarrier `N // 2` is the carrier."""
    axes, what = options.axes or (), gains.what
    if options.imag_key or options.imag_path or "real_imag" in axes or options.reshape:
        raise ValueError(f"{what} is stored link by link, so its cells must be complex and whole")
    if "subcarrier" in axes and options.subcarriers is None:
        raise ValueError(
            f"{what} is stored link by link and has no subcarrier axis; the options "
            "subcarriers and subcarrier_spacing compute one from the delays"
        )
    count = options.subcarriers or 1
    offsets = (np.arange(count) - count // 2) * (options.subcarrier_spacing or 0.0)
    response = partial(_response, offsets, complex_type(gains.dtype), "rx_antenna" in axes)
    parts = [_as_cells(stack) for stack in (gains, delays) if stack is not None]
    links = map_cells(response, *parts)
    if not isinstance(links, Cells):
        raise ValueError(f"{what} is {gains}, but its delays are {delays}")
    stack = Stack(links, what, gains.name)
    outer = [name for name in axes if name not in (*_LINK_AXES, "path")]
    outer = outer[:-1] if outer[-1] == BREAK else outer
    reading = choose_reading(gains, stack.containers, tuple(outer))
    layout = lay_out(stack, lambda _: (*reading, _LINK_AXES))
    links_per_drop = math.prod(stack.shape[:-3]) // layout.length("drop")
    require_memory(
        links_per_drop * array_bytes(gains.first.shape, gains.dtype), f"a drop of {what}"
    )
    return layout


def _as_cells(stack: Stack) -> Node:
    """Present a field of a 1 x 1 struct, which is a single link, as a 1 x 1 cell array."""
    if stack.containers:
        return stack.variable
    return Cells((1, 1), np.full((1, 1), stack.first, object).__getitem__, matlab=True)


def _response(
    offsets: np.ndarray, dtype: np.dtype, has_rx_axis: bool, gains: Node, delays: Node | None = None
) -> Node:
    """Return `[N, M, subcarriers]` from one link's coefficients `[N, M, paths]`."""
    if not isinstance(gains, Array):
        return gains
    shape = (*gains.shape, 1, 1, 1)[:3]
    if math.prod(shape) != math.prod(gains.shape):
        return Unusable("several snapshots (save one, such as coeff(:,:,:,1))")
    if shape[0] > 1 and not has_rx_axis:
        return Unusable(
            f"a link with {shape[0]} receive antennas (if they are a user's, add rx_antenna to "
            f"{option('axes', '...')}; if a BS's, simulate the downlink)"
        )
    coefficients = gains.whole().reshape(shape)
    seconds = np.zeros(shape[2]) if delays is None else _delays(delays, shape)
    if isinstance(seconds, Unusable):
        return seconds

    def read(index: Index) -> np.ndarray:
        wanted = offsets[index[2]]
        values = np.empty((*shape[:2], len(wanted)), dtype)
        with np.errstate(invalid="ignore", over="ignore"):  # The caller says where.
            for start in range(0, len(wanted), _SUBCARRIERS_AT_ONCE):
                part = slice(start, start + _SUBCARRIERS_AT_ONCE)
                phases = np.exp(-2j * np.pi * seconds[..., None] * wanted[part])
                if seconds.ndim == 1:
                    values[..., part] = coefficients @ phases
                else:
                    values[..., part] = (coefficients[..., None] * phases).sum(2)
        return values[index[:2]]

    return Array((*shape[:2], len(offsets)), dtype, read)


def _delays(cell: Node, shape: tuple[int, ...]) -> np.ndarray | Unusable:
    """Return seconds, `[paths]` if all antennas share them, or else `[N, M, paths]`."""
    delays = cell.whole() if isinstance(cell, Array) else np.array(np.nan)
    if delays.dtype.kind not in "iuf" or not np.isfinite(delays).all():
        return Unusable("a link whose delays are NaN, infinity or no real numbers")
    if delays.size == shape[2] == max(delays.shape, default=1):
        return delays.ravel().astype(float)
    if delays.size == math.prod(shape) and delays.shape[:2] == shape[:2]:
        delays = delays.reshape(shape).astype(float, copy=False)
        return delays[0, 0] if (delays == delays[0, 0]).all() else delays
    return Unusable(
        f"a link whose delays are {format_shape(delays.shape)} values for {shape[1]} antennas, "
        f"{shape[2]} paths"
    )
