"""One file: its channels in our convention, with the weights and serving mask beside them."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ucn_torch.channels.files._dense import DenseChannels
from ucn_torch.channels.files._formats import list_variables
from ucn_torch.channels.files._layout import Layout
from ucn_torch.channels.files._links import LinkChannels
from ucn_torch.channels.files._selection import Contents, Options
from ucn_torch.channels.files._variables import (
    Array,
    Index,
    format_shape,
    option,
    parsing,
)
from ucn_torch.memory import require_memory

_EXAMPLE_AXES = {
    1: "user",
    2: "user-antenna",
    3: "user-bs-antenna",
    4: "drop-user-bs-antenna",
}


class ChannelFile:
    def __init__(self, path: Path, options: Options) -> None:
        self.path = path
        self._conjugate = options.conjugate
        variables = list_variables(path)
        for name, variable in variables.items():
            if isinstance(variable, Array):
                variables[name] = replace(variable, read=partial(_read, path, variable))
        contents = Contents(path, variables)
        name = contents.channel_name(options)
        self._what = contents.what(name)
        array = contents.array(name)
        by_link = array.is_cells or contents.delays_of(name) is not None
        if options.axes is None:
            rank = 3 if by_link else len(array.shape)
            example = _EXAMPLE_AXES.get(rank, "drop-subcarrier-user-bs-antenna")
            raise ValueError(
                f"{self._what} is {array}; name its axes in their order, for example "
                f"{option('axes', example)}"
            )
        kind = LinkChannels if by_link else DenseChannels
        self.channels = channels = kind(contents, name, options.axes, options)
        if options.base_stations not in (None, channels.shape[0]):
            raise ValueError(
                f"base_stations={options.base_stations}, but {self._what} has "
                f"{channels.shape[0]}; base_stations only splits an antenna axis that spans all BSs"
            )
        self._weights = self._serving = None
        if options.weights_key is not None:
            name = contents.resolve("weights_key", options.weights_key)
            self._weights = _Companion(contents, name, channels, ("user",))
        if options.serving_key is not None:
            name = contents.resolve("serving_key", options.serving_key)
            self._serving = _Companion(contents, name, channels, ("bs", "user"))

    def read(self, drop: int, start: int, stop: int) -> Tensor:
        size = (stop - start) * math.prod(self.channels.shape) * self.channels.dtype.itemsize
        require_memory(size, f"reading {stop - start} subcarrier(s) of {self._what}")
        values = self.channels.read(drop, start, stop)
        finite = np.isfinite(values)
        if not finite.all():
            position = np.unravel_index(finite.argmin(), finite.shape)
            kind = "NaN" if np.isnan(values[position]) else "infinity"
            subcarrier, bs, user, antenna = map(int, position)
            where = self.channels.locate(drop, start + subcarrier, bs, user, antenna)
            raise ValueError(f"{self._what} holds {kind} at {where}")
        if self._conjugate:
            np.conjugate(values, out=values)
        return torch.from_numpy(values)

    def weights(self, drop: int) -> Tensor | None:
        if self._weights is None:
            return None
        values = self._weights.read(drop)
        self._weights.check(drop, values, np.isfinite(values) & (values >= 0), "finite and >= 0")
        return torch.from_numpy(values.astype(float))

    def serving(self, drop: int) -> Tensor | None:
        if self._serving is None:
            return None
        values = self._serving.read(drop)
        self._serving.check(drop, values, (values == 0) | (values == 1), "0 or 1")
        return torch.from_numpy(values.astype(bool, order="C"))


def _read(path: Path, array: Array, index: Index) -> np.ndarray:
    with parsing(path):
        return array.read(index)


class _Companion:
    """Weights or a mask: axes in the channels' order, for each drop or for all of them."""

    def __init__(
        self,
        contents: Contents,
        name: str,
        channels: DenseChannels | LinkChannels,
        axes: tuple[str, ...],
    ) -> None:
        self._array, self._what, self._axes = contents.array(name), contents.what(name), axes
        if self._array.dtype.kind not in "biuf":
            raise ValueError(f"{self._what} must be a real array, but it is {self._array}")
        sizes = {"drop": channels.drops, "bs": channels.shape[0], "user": channels.shape[1]}
        order = channels.axes
        if "bs" not in order:
            order = tuple("bs" if axis == "antenna" else axis for axis in order)
        shared = [axis for axis in order if axis in axes]
        per_drop = [axis for axis in order if axis in (*axes, "drop")]
        shape = self._array.shape
        for names in (shared, per_drop):
            # Axes of length 1 say nothing about the order: a vector may be a row or a column.
            long_axes = [axis for axis in names if sizes[axis] > 1]
            if [sizes[axis] for axis in long_axes] == [length for length in shape if length != 1]:
                labels = tuple("1" if length == 1 else long_axes.pop(0) for length in shape)
                self._layout = Layout(labels, shape)
                return
        expected = dict.fromkeys(
            f"{'-'.join(names)} ({format_shape([sizes[axis] for axis in names])})"
            for names in (shared, per_drop)
        )
        raise ValueError(
            f"{self._what} is {self._array}, but in the channels' axis order it must be "
            + " or ".join(expected)
        )

    def read(self, drop: int) -> np.ndarray:
        wanted = ("drop", *self._axes)
        return self._layout.read(self._array, wanted, drop=slice(drop, drop + 1))[0]

    def check(self, drop: int, values: np.ndarray, valid: np.ndarray, rule: str) -> None:
        if not valid.all():
            index = tuple(map(int, np.argwhere(~valid)[0]))
            position = {"drop": drop, **dict(zip(self._axes, index, strict=True))}
            where = self._layout.locate(position, self._array)
            raise ValueError(f"{self._what} must be {rule}, but holds {values[index]} at {where}")
