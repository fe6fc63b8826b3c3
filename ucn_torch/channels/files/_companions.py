"""What a file holds beside its channels: weights, a mask, path loss, the estimates' error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ucn_torch.channels.files._channels import StoredChannels
from ucn_torch.channels.files._keys import Contents
from ucn_torch.channels.files._layout import BREAK, Layout, parse_axes
from ucn_torch.channels.files._variables import format_shape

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
    single number holds for every link too, where the kind allows that.
    """

    def __init__(
        self, contents: Contents, argument: str, key: str, channels: StoredChannels
    ) -> None:
        self._kind = kind = KINDS[argument]
        name, own_axes = contents.split_axes(key)
        stack = contents.stack(contents.resolve(argument, name))
        self.what = stack.what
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
        self._shape = tuple(sizes[axis] for axis in kind.axes)
        if kind.may_be_one_number and math.prod(stack.shape) == 1:
            orders = [[]]
        elif own_axes is not None:
            orders = [_own_order(argument, own_axes, sizes, optional[-1])]

        # Axes of length 1 say nothing about the order: a vector may be a row or a column.
        lengths = [length for length in stack.shape if length != 1]
        fitting = [o for o in orders if [sizes[axis] for axis in o if sizes[axis] > 1] == lengths]
        if len(fitting) != 1:
            choices = " or ".join(
                f"{_spell(order)} ({format_shape([sizes[axis] for axis in order])})"
                for order in fitting or orders
            )
            fault = "which may be" if fitting else "but it must be"
            raise ValueError(
                f"{self.what} is {stack}, {fault} {choices}; name its axes after a colon, as in "
                f"{argument}={name}:{_spell((fitting or orders)[0][:: 1 if fitting else -1])}"
            )
        long_axes = [axis for axis in fitting[0] if sizes[axis] > 1]
        names = tuple("1" if length == 1 else long_axes.pop(0) for length in stack.shape)
        self._layout = Layout(stack, names)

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
            raise ValueError(
                f"{self.what} must be {self._kind.rule}, but holds {values[index]}{where}"
            )
        return np.broadcast_to(values, (len(values), *self._shape))


def _channel_order(channels: StoredChannels) -> list[str]:
    """Return all our axes. The BSs of an axis that spans all antennas stand in its place."""
    order = list(channels.axes)
    order += [] if "antenna" in order else ["antenna"]
    at = order.index("antenna")
    order[at : at + 1] = ["bs"] * ("bs" not in order) + ["antenna", _COLUMN]
    return order + [axis for axis in channels.sizes if axis not in order]


def _own_order(
    argument: str, axes: str, sizes: dict[str, int], optional: tuple[str, ...]
) -> list[str]:
    order: list[str] = []
    for axis in parse_axes(axes):
        if axis not in (BREAK, "1"):
            order.append(_COLUMN if axis == "antenna" and axis in order else axis)
    required = KINDS[argument].axes
    is_complete = all(axis in order or sizes[axis] == 1 for axis in required)
    if not is_complete or len(set(order) & {*required, *optional}) != len(order):
        raise ValueError(
            f"the axes in {argument} must be {_spell(required)} in any order, and may include "
            f"{' and '.join(optional)}; got {axes}"
        )
    return order


def _spell(order: Sequence[str]) -> str:
    return "-".join("antenna" if axis == _COLUMN else axis for axis in order)
