"""What a file holds beside its channels: weights, a mask, path loss, the estimates' error."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ucn_torch.channels.files._channels import StoredChannels
from ucn_torch.channels.files._keys import Contents
from ucn_torch.channels.files._layout import BREAK, Layout, parse_axes
from ucn_torch.channels.files._options import Options
from ucn_torch.channels.files._variables import format_shape, option

# A covariance's second antenna axis.
_COLUMN = "column"


class Kind(NamedTuple):
    label: str
    axes: tuple[str, ...]
    rule: str
    is_valid: Callable[[np.ndarray], np.ndarray]
    varies_along_band: bool = True
    may_be_one_number: bool = False


def _is_size(values: np.ndarray) -> np.ndarray:
    return np.isfinite(values) & (values >= 0)


_LINK = ("bs", "user")
KINDS = {
    "path_loss_key": Kind("path loss in dB", _LINK, "a number of dB", lambda v: v > -np.inf),
    "gain_key": Kind("power gain", _LINK, "a linear power gain, finite and >= 0", _is_size),
    "weights_key": Kind("weights", ("user",), "finite and >= 0", _is_size, False),
    "serving_key": Kind("serving mask", _LINK, "0 or 1", lambda v: (v == 0) | (v == 1), False),
    "error_variance_key": Kind(
        "error variance", _LINK, "finite and >= 0", _is_size, may_be_one_number=True
    ),
    "error_covariance_key": Kind(
        "error covariance", (*_LINK, "antenna", _COLUMN), "finite", np.isfinite
    ),
}


class Companion:
    """A variable whose axes are in the channels' order, unless its key names them.

    It may lack the drop axis, and the subcarriers or draws, and then holds for all of them. A
    single number holds for every link too, where the kind allows that. A serving mask may lack
    the BS axis, and then holds the number of each user's BS.
    """

    def __init__(
        self, contents: Contents, argument: str, channels: StoredChannels, options: Options
    ) -> None:
        self._kind = kind = KINDS[argument]
        name, own_axes = contents.split_axes(options.other_keys[argument])
        stack = contents.stack(contents.resolve(argument, name))
        self.what = stack.what
        if channels.is_padded and _COLUMN in kind.axes:
            stack = stack.padded()[0]
        if stack.dtype.kind == "c" and _COLUMN not in kind.axes:
            raise ValueError(f"{self.what} must be a real array, but it is {stack}")
        self._band = band = list(channels.sizes)[1]
        sizes = {**channels.sizes, _COLUMN: channels.sizes["antenna"], "1": 1}
        optional = [(), ("drop",), *([(band,), ("drop", band)] if kind.varies_along_band else [])]
        orders = [
            [axis for axis in _channel_order(channels) if axis in (*kind.axes, *more)]
            for more in optional
            if all(sizes[axis] > 1 for axis in more)
        ]
        may_number = argument == "serving_key" and stack.dtype.kind != "b"
        must_number = may_number and options.first_bs is not None
        if kind.may_be_one_number and math.prod(stack.shape) == 1:
            orders = [[]]
        elif own_axes is not None:
            orders = [_own_order(argument, own_axes, sizes, optional[-1], may_number)]
        vectors = [[axis for axis in order if axis != "bs"] for order in orders if may_number]
        orders = vectors if must_number else orders

        def fits(order: Sequence[str]) -> bool:
            # Axes of length 1 say nothing about the order: a vector may be a row or a column.
            return [sizes[a] for a in order if sizes[a] > 1] == [n for n in stack.shape if n != 1]

        fitting = list(filter(fits, orders)) or list(filter(fits, vectors))
        if len(fitting) != 1:
            choices = dict.fromkeys(
                f"{_spell(order)} ({format_shape([sizes[axis] for axis in order])})"
                for order in fitting or orders + vectors
            )
            fault = "which may be" if fitting else "but it must be"
            turned = itertools.chain(fitting, *map(itertools.permutations, orders + vectors))
            advice = next(
                (
                    f"; name its axes after a colon, as in {argument}={name}:{_spell(order)}"
                    for order in filter(fits, turned)
                ),
                "",
            )
            raise ValueError(f"{self.what} is {stack}, {fault} {' or '.join(choices)}{advice}")
        long_axes = [axis for axis in fitting[0] if sizes[axis] > 1]
        names = tuple("1" if length == 1 else long_axes.pop(0) for length in stack.shape)
        self._layout = Layout(stack, names)
        self._stations: np.ndarray | None = None
        self._advice = ""
        if must_number or (may_number and "bs" not in names and sizes["bs"] > 1):
            self._stations = numbers = self._number_stations(sizes["bs"], options.first_bs)
            rule = f"the number of a BS, from {numbers[0]} to {numbers[-1]}"
            self._kind = Kind(kind.label, ("user",), rule, lambda v: np.isin(v, numbers), False)
        elif any(map(fits, vectors)):
            self._advice = f"; if it numbers each user's BS from 1, add {option('first_bs', 1)}"
        self._shape = tuple(sizes[axis] for axis in self._kind.axes)

    def _number_stations(self, count: int, first: int | None) -> np.ndarray:
        """Return the BSs' numbers. Only a 0 or a `count` shows where the file's numbers start."""
        if first is None:
            values = self._layout.read(("drop", "user"))
            if np.isin(values, range(1, count)).all():
                raise ValueError(
                    f"{self.what} holds neither 0 nor {count}, so it may count the {count} BSs "
                    f"from 0 or from 1; add {option('first_bs', 1)} for MATLAB's count, or "
                    "first_bs=0 for Python's"
                )
            first = int(0 not in values)
        return np.arange(first, first + count)

    def read(self, drop: int, start: int = 0, stop: int = 1) -> np.ndarray:
        """Return the checked values, with a first axis of `stop - start` or 1."""
        wanted = ("drop", self._band, *self._kind.axes)
        parts = {"drop": slice(drop, drop + 1), self._band: slice(start, stop)}
        values = self._layout.read(wanted, **parts)[0]
        valid = self._kind.is_valid(values)
        if not valid.all():
            index = tuple(map(int, np.argwhere(~valid)[0]))
            position = dict(zip(wanted, (drop, start + index[0], *index[1:]), strict=True))
            is_number = set(self._layout.names) <= {"1"}
            where = "" if is_number else f" at {self._layout.locate(position)}"
            fault = f"must be {self._kind.rule}, but holds {values[index]}{where}"
            raise ValueError(f"{self.what} {fault}{self._advice}")
        if self._stations is not None:
            return values[:, None] == self._stations[:, None]
        return np.broadcast_to(values, (len(values), *self._shape))


def _channel_order(channels: StoredChannels) -> list[str]:
    """Return all our axes. The BSs of an axis that spans all antennas stand in its place."""
    order = list(channels.axes)
    order += [] if "antenna" in order else ["antenna"]
    at = order.index("antenna")
    order[at : at + 1] = ["bs"] * ("bs" not in order) + ["antenna", _COLUMN]
    return order + [axis for axis in channels.sizes if axis not in order]


def _own_order(
    argument: str, axes: str, sizes: dict[str, int], optional: tuple[str, ...], may_lack_bs: bool
) -> list[str]:
    order: list[str] = []
    for axis in parse_axes(axes):
        if axis not in (BREAK, "1"):
            order.append(_COLUMN if axis == "antenna" and axis in order else axis)
    required = KINDS[argument].axes
    is_complete = all(axis in order + ["bs"] * may_lack_bs or sizes[axis] == 1 for axis in required)
    if not is_complete or len(set(order) & {*required, *optional}) != len(order):
        raise ValueError(
            f"the axes in {argument} must be {_spell(required)} in any order, and may include "
            f"{' and '.join(optional)}; got {axes}"
        )
    return order


def _spell(order: Sequence[str]) -> str:
    return "-".join("antenna" if axis == _COLUMN else axis for axis in order)
