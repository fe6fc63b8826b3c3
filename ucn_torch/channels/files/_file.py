"""One file: its channels in our convention, with all that it holds beside them."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ucn_torch.channels.files._channels import StoredChannels
from ucn_torch.channels.files._companions import KINDS, Companion
from ucn_torch.channels.files._containers import flatten
from ucn_torch.channels.files._keys import Contents
from ucn_torch.channels.files._options import Options
from ucn_torch.channels.files._variables import Cells, each_cell, format_shape, option
from ucn_torch.channels.files.formats import list_variables
from ucn_torch.channels.files.formats._text import imaginary_names


class AxisLengths(NamedTuple):
    drops: int
    subcarriers: int
    stations: int
    users: int
    rx_antennas: int
    antennas: int


class ChannelFile:
    """A file, or with `each_file` all the files, which are then the outermost container."""

    def __init__(
        self, paths: tuple[Path, ...], imag_paths: tuple[Path, ...], options: Options
    ) -> None:
        self.paths = paths
        self._conjugate = options.conjugate
        contents = _contents(paths, options)
        here = replace(options, imag_key=None) if imag_paths else options
        name, imag = contents.channel_name(here), None
        if imag_paths or options.imag_key is not None:
            other = _contents(imag_paths, options) if imag_paths else contents
            imag = other.stack(other.resolve("imag_key", options.imag_key or other.only() or name))
        self.channels = StoredChannels(contents, name, options, imag)
        if self.channels.is_real:
            _warn_of_imaginary_file(paths[0])
        self.sizes = AxisLengths(*self.channels.sizes.values())
        self._estimates = None
        if options.estimate_key is not None:
            name = contents.resolve("estimate_key", options.estimate_key)
            if imag is not None and contents.stack(name).dtype.kind != "c":
                raise ValueError(
                    f"{contents.what(name)} must be complex, since only the true channels may "
                    "have their imaginary part apart"
                )
            self._estimates = StoredChannels(contents, name, options)
            if self._estimates.sizes != self.channels.sizes:
                raise ValueError(
                    f"{contents.what(name)} is {format_shape(contents.stack(name).shape)}, but "
                    f"estimates must be laid out as the channels: {self.channels.summary}"
                )
        self._beside = {
            argument: Companion(contents, argument, self.channels, options)
            for argument in options.other_keys
            if argument in KINDS
        }
        if (loss := self._beside.get("path_loss_key")) and (loss.read(0) < 0).all():
            warnings.warn(
                f"{loss.what} is negative throughout, so as a path loss it amplifies every link; "
                "if it is a gain in dB, save it with the other sign",
                stacklevel=2,
            )

    def read(self, drop: int, start: int, stop: int) -> np.ndarray:
        """Return the true channels `[stop - start, B, K, N, M]`."""
        return self._finish(self.channels.read(drop, start, stop), drop, start, stop, power=0.5)

    def read_estimates(self, drop: int, start: int, stop: int) -> list[np.ndarray | None]:
        """Return the estimates, their error's covariance and its variance."""
        assert self._estimates is not None
        span = drop, start, stop
        found: list[np.ndarray | None] = [self._finish(self._estimates.read(*span), *span, 0.5)]
        for argument, dtype in (("error_covariance_key", complex), ("error_variance_key", float)):
            error = self.beside(argument, *span)
            found.append(
                None if error is None else self._finish(error.astype(dtype, order="C"), *span, 1)
            )
        return found

    def beside(self, argument: str, drop: int, start: int = 0, stop: int = 1) -> np.ndarray | None:
        companion = self._beside.get(argument)
        return None if companion is None else companion.read(drop, start, stop)

    def _finish(
        self, values: np.ndarray, drop: int, start: int, stop: int, power: float
    ) -> np.ndarray:
        """Bring a new array to our convention, and scale it by the links' gain to the `power`."""
        if self._conjugate:
            np.conjugate(values, out=values)
        gain = self.beside("gain_key", drop, start, stop)
        with np.errstate(over="ignore", invalid="ignore"):
            if (loss := self.beside("path_loss_key", drop, start, stop)) is not None:
                gain = 10 ** (loss.astype(float) / -10)
            if gain is None:
                return values
            factor = gain.astype(float).reshape(gain.shape + (1,) * (values.ndim - 3)) ** power
            values = np.multiply(values, factor, dtype=values.dtype)
        if not np.isfinite(values).all():
            raise ValueError(f"{self.channels.what} overflows with its gain or path loss applied")
        return values


def _contents(paths: tuple[Path, ...], options: Options) -> Contents:
    if options.each_file is None:
        return Contents(str(paths[0]), list_variables(paths[0], options))
    files = each_cell(lambda path: list_variables(path, options), np.array(paths, object))
    cells = Cells(files.shape, files.__getitem__, label=lambda index: paths[index[0]].name)
    return Contents(describe_paths(paths), dict(flatten(cells)))


def _warn_of_imaginary_file(path: Path) -> None:
    others = (path.with_stem(stem) for stem in imaginary_names(path.stem))
    if other := next(filter(Path.is_file, others), None):
        warnings.warn(
            f"{path} is real, and {other.name} lies beside it; if that is the imaginary part, add "
            f"{option('imag_path', str(other))}, or a glob for several files",
            stacklevel=2,
        )


def describe_paths(paths: tuple[Path, ...]) -> str:
    if len(paths) == 1:
        return str(paths[0])
    return f"{len(paths)} files, {paths[0]} to {paths[-1].name}"
