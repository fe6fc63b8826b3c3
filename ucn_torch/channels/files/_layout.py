"""The user's named axes, and the way between them and `[drop, subcarrier, bs, user, antenna]`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ucn_torch.channels.files._variables import Array, Index, option

OUR_AXES = ("drop", "subcarrier", "bs", "user", "antenna")
_NAMES = (*OUR_AXES, "real_imag", "rx_antenna", "path", "1")


def parse_axes(axes: str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(axes, str):
        axes = re.split(r"[-,\s]+", axes.strip())
    if not isinstance(axes, Sequence):
        raise TypeError(f"axes must be names such as user-bs-antenna, got {axes!r}")
    names = tuple(str(name).lower() for name in axes)
    for name in names:
        if name not in _NAMES:
            raise ValueError(f"axes has the unknown name {name!r}; use {', '.join(_NAMES)}")
        if name != "1" and names.count(name) > 1:
            raise ValueError(f"axes names {name} twice: {'-'.join(names)}")
    if "user" not in names:
        raise ValueError(f"axes must name a user axis, got {'-'.join(names)}")
    return names


def several_antennas(what: str, count: int) -> ValueError:
    return ValueError(
        f"{what} has {count} receive antennas per user, and users with several antennas are "
        "not supported yet; keep one, or combine them first"
    )


def reorder(values: np.ndarray, names: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Return a view with the `wanted` axes. Axes that come or go have length 1."""
    kept = [name for name in names if name in wanted and name != "1"]
    values = values.squeeze(tuple(axis for axis, name in enumerate(names) if name not in kept))
    values = values.transpose([kept.index(name) for name in wanted if name in kept])
    return values[tuple(slice(None) if name in kept else None for name in wanted)]


@dataclass(frozen=True)
class Layout:
    """A stored array's axes: one name and one length each, dropped trailing axes included."""

    names: tuple[str, ...]
    lengths: tuple[int, ...]

    @classmethod
    def fit(cls, names: tuple[str, ...], array: Array, what: str) -> "Layout":
        lengths = array.shape
        if array.matlab:
            if len(names) == 1 and len(lengths) == 2 and lengths[0] == 1:  # A row vector.
                names = ("1", *names)
            while len(lengths) > len(names) and lengths[-1] == 1:
                lengths = lengths[:-1]
            lengths += (1,) * (len(names) - len(lengths))
        if len(lengths) != len(names):
            raise ValueError(
                f"{what} is {array}, with {len(lengths)} axes, but {'-'.join(names)} names "
                f"{len(names)}; give one name to each axis in {option('axes', '...')}"
            )
        for name, length in zip(names, lengths, strict=True):
            if length == 0:
                raise ValueError(f"{what} is {array}: its {name} axis is empty")
            if name == "rx_antenna" and length > 1:
                raise several_antennas(what, length)
            required = {"1": 1, "real_imag": 2}.get(name, length)
            if length != required:
                raise ValueError(
                    f"{what} is {array}: the axis named {name} has length {length}, not {required}"
                )
        return cls(names, lengths)

    def length(self, name: str) -> int:
        return self.lengths[self.names.index(name)] if name in self.names else 1

    def read(self, array: Array, wanted: Sequence[str], **parts: slice) -> np.ndarray:
        """Read the named `parts` of `array`, and return them with the `wanted` axes."""
        index: Index = tuple(parts.get(name, slice(None)) for name in self.names)
        stored, named = len(array.shape), len(index)
        values = np.asarray(array.read(index[:stored] + (slice(None),) * (stored - named)))
        values = values.reshape(values.shape[:named] + (1,) * (named - stored))
        return reorder(values, self.names, wanted)

    def locate(self, position: dict[str, int], array: Array) -> str:
        """Word a position in the user's own terms."""
        named = ", ".join(f"{name} {position[name]}" for name in self.names if name in position)
        if not array.matlab:
            return f"{named} (counting from 0)"
        index = [":" if n == "real_imag" else str(position.get(n, 0) + 1) for n in self.names]
        return f"{named} (counting from 0; MATLAB index {','.join(index)})"
