"""The reading options, and the choice of variables in a file: by name, or if there is only one."""

import math
from dataclasses import dataclass
from pathlib import Path

from ucn_torch._checks import check_flag, check_int, check_number
from ucn_torch.channels.files._variables import Array, Unusable, Variables, option

_MOST_LISTED = 12


@dataclass(frozen=True, kw_only=True)
class Options:
    axes: tuple[str, ...] | None
    key: str | None
    imag_key: str | None
    base_stations: int | None
    conjugate: bool
    delay_key: str | None
    subcarriers: int | None
    subcarrier_spacing: float | None
    weights_key: str | None
    serving_key: str | None

    def __post_init__(self) -> None:
        check_flag("conjugate", self.conjugate)
        for name, value in vars(self).items():
            if name.endswith("key") and not isinstance(value, str | None):
                raise TypeError(f"{name} must be the name of a variable, got {value!r}")
        if self.base_stations is not None:
            check_int("base_stations", self.base_stations, 1)
        if self.subcarrier_spacing is not None:
            check_number("subcarrier_spacing", self.subcarrier_spacing, above=0)
            if self.subcarriers is None:
                raise ValueError(
                    "subcarrier_spacing needs a number of subcarriers; add subcarriers=64 "
                    "(command line: channels.subcarriers=64), say"
                )
        count = 1 if self.subcarriers is None else check_int("subcarriers", self.subcarriers, 1)
        if count > 1 and self.subcarrier_spacing is None:
            raise ValueError(
                "subcarriers needs their spacing in Hz; add subcarrier_spacing=30e3 "
                "(command line: channels.subcarrier_spacing=30e3), say"
            )


@dataclass(frozen=True)
class Contents:
    """The variables of one file. Members of groups and structs are named `outer/inner`."""

    path: Path
    variables: Variables

    def what(self, name: str) -> str:
        return f"{_printable(name)} in {self.path}"

    def listing(self, names: list[str] | None = None) -> str:
        names = list(self.variables) if names is None else names
        listed = [f"{_printable(name)} ({self.variables[name]})" for name in names[:_MOST_LISTED]]
        if len(names) > _MOST_LISTED:
            listed.append(f"and {len(names) - _MOST_LISTED} more")
        return ", ".join(listed) or "no variables"

    def resolve(self, argument: str, key: str) -> str:
        """Return the name that `key` stands for: `a.b` and `/a/b` both mean `a/b`."""
        name = key if key in self.variables else _as_path(key)
        if isinstance(self.variables.get(name), Array):
            return name
        for obstacle in (name, name.partition("/")[0]):
            if isinstance(variable := self.variables.get(obstacle), Unusable):
                raise ValueError(f"{self.what(obstacle)} is {variable}")
        raise ValueError(
            f"{self.path} has no array {key!r} for {argument}; it holds {self.listing()}"
        )

    def array(self, name: str) -> Array:
        variable = self.variables[name]
        assert isinstance(variable, Array)
        return variable

    def delays_of(self, name: str) -> str | None:
        """Return the `delay` that QuaDRiGa keeps beside a `coeff`, if there is one."""
        sibling = name.removesuffix("coeff") + "delay"
        coeff, delay = self.variables[name], self.variables.get(sibling)
        if not (is_coeff(name) and isinstance(coeff, Array) and isinstance(delay, Array)):
            return None
        single_link = coeff.matlab and "/" in name
        return sibling if coeff.is_cells or single_link else None

    def channel_name(self, options: Options) -> str:
        names = list(self.variables)
        if options.key is not None:
            group = _as_path(options.key) + "/"
            names = [name for name in names if name.startswith(group)]
            if options.key in self.variables or not names:
                return self.resolve("key", options.key)
        candidates = self._candidates(names, options)
        if not candidates:
            raise ValueError(
                f"{self.path} has no array of channels; it holds {self.listing(names)}"
            )
        if len(candidates) > 1:
            axes = "" if options.axes else f", its axes in order with {option('axes', '...')}"
            raise ValueError(
                f"{self.path} holds several arrays: {self.listing(candidates)}; name the channels "
                f"with {option('key', 'NAME')}{axes}, and a separate "
                "imaginary part with imag_key"
            )
        return self.resolve("key", candidates[0])

    def _candidates(self, names: list[str], options: Options) -> list[str]:
        taken = {self.delays_of(name) for name in names} | {
            self.resolve(argument, key)
            for argument, key in vars(options).items()
            if argument.endswith("_key") and key is not None
        }
        arrays = {
            name: variable
            for name in names
            if isinstance(variable := self.variables[name], Array)
            and variable.dtype.kind != "b"
            and name not in taken
        }
        # QuaDRiGa's other fields (positions, frequency) describe the link that `coeff` holds.
        structs = tuple(
            name.removesuffix("coeff") for name in arrays if "/" in name and self.delays_of(name)
        )
        names = [name for name in arrays if is_coeff(name) or not name.startswith(structs)]
        unread = [
            name
            for name, variable in self.variables.items()
            if isinstance(variable, Unusable) and variable.may_hold_channels and not options.key
        ]
        return [name for name in names if not _is_setting(arrays[name])] + unread or names


def is_coeff(name: str) -> bool:
    return name.rpartition("/")[2] == "coeff"


def _is_setting(array: Array) -> bool:
    """Real numbers and vectors are saved beside channels: a frequency, weights, noise."""
    is_vector = math.prod(array.shape) <= max(array.shape, default=1)
    return is_vector and array.dtype.kind in "iuf"


def _as_path(key: str) -> str:
    return key.strip("/") if "/" in key else key.replace(".", "/")


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)
