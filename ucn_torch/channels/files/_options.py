"""The reading options, checked before any file is opened."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ucn_torch._support.checks import check_choice, check_flag, check_int, check_number
from ucn_torch.channels.files._layout import BREAK, parse_axes
from ucn_torch.channels.files._variables import option


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `open_channels`. The defaults complete the options in older pickles."""

    axes: tuple[str, ...] | None = None
    key: str | None = None
    imag_key: str | None = None
    base_stations: int | None = None
    reshape: tuple[int, ...] | None = None
    each_file: str | None = None
    conjugate: bool = False
    path_loss_key: str | None = None
    gain_key: str | None = None
    delay_key: str | None = None
    subcarriers: int | None = None
    subcarrier_spacing: float | None = None
    weights_key: str | None = None
    serving_key: str | None = None
    estimate_key: str | None = None
    error_covariance_key: str | None = None
    error_variance_key: str | None = None
    imag_path: str | os.PathLike[str] | None = None
    skip_columns: int = 0
    first_bs: int | None = None

    @classmethod
    def parse(cls, *, axes: Any, reshape: Any, each_file: Any, **others: Any) -> "Options":
        if each_file is not None:
            check_choice("each_file", each_file, ("drop", "bs", "user", "subcarrier", "draw"))
        each_file = None if each_file == "drop" else each_file
        if axes is not None:
            axes = _channel_axes(parse_axes(axes), each_file)
        reshape = None if reshape is None else _parse_lengths(reshape)
        return cls(axes=axes, reshape=reshape, each_file=each_file, **others)

    def __post_init__(self) -> None:
        check_flag("conjugate", self.conjugate)
        for name, value in vars(self).items():
            if name.endswith("key") and not isinstance(value, str | None):
                raise TypeError(f"{name} must be the name of a variable, got {value!r}")
        if self.base_stations is not None:
            check_int("base_stations", self.base_stations, 1)
        check_int("skip_columns", self.skip_columns)
        if self.first_bs is not None and check_int("first_bs", self.first_bs) > 1:
            raise ValueError(f"first_bs must be 0 or 1, got {self.first_bs}")
        if self.first_bs is not None and self.serving_key is None:
            raise ValueError("first_bs says how the vector that serving_key names counts the BSs")
        self._check_band()
        keys = self.other_keys
        for pair in (("path_loss_key", "gain_key"), ("error_covariance_key", "error_variance_key")):
            if all(name in keys for name in pair):
                raise ValueError(f"{' and '.join(pair)} say the same thing in two ways; give one")
        if self.estimate_key is None and (self.error_covariance_key or self.error_variance_key):
            raise ValueError(
                f"an error needs the estimates that it belongs to: add "
                f"{option('estimate_key', 'NAME')}; if the file holds no true channels, give key "
                "the same name"
            )

    def _check_band(self) -> None:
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
        if self.band == "draw" and (self.subcarriers or "subcarrier" in (self.axes or ())):
            raise ValueError(
                "a drop holds either subcarriers or fading draws; call the draws drop instead"
            )

    @property
    def band(self) -> str:
        """The name of the axis along which a drop is read in pieces."""
        return "draw" if "draw" in (self.axes or ()) else "subcarrier"

    @property
    def other_keys(self) -> dict[str, str]:
        """The options that name a variable beside the channels."""
        return {
            name: key
            for name, key in vars(self).items()
            if name.endswith("_key") and key is not None
        }


def _channel_axes(axes: tuple[str, ...], each_file: str | None) -> tuple[str, ...]:
    if each_file is not None:
        if each_file in axes and each_file != axes[0]:
            raise ValueError(
                f"each_file={each_file} makes the files the {each_file} axis, so {each_file} "
                "comes first in axes"
            )
        inner = axes[1:] if axes[0] == each_file else axes
        axes = (each_file, BREAK, *(inner[1:] if inner[:1] == (BREAK,) else inner))
    names = [name for name in axes if name != BREAK]
    if names.count("real_imag") > 1:
        raise ValueError(f"axes names real_imag twice: {'-'.join(names)}")
    if "user" not in names:
        raise ValueError(f"axes must name a user axis, got {'-'.join(names)}")
    return axes


def _parse_lengths(lengths: Any) -> tuple[int, ...]:
    if isinstance(lengths, str) and re.fullmatch(r"\s*\d+(\s*[x,]\s*\d+)*\s*", lengths):
        lengths = [int(length) for length in re.findall(r"\d+", lengths)]
    if isinstance(lengths, str) or not isinstance(lengths, Sequence):
        raise TypeError(f"reshape must be lengths such as 2x4x3, got {lengths!r}")
    return tuple(check_int("each length in reshape", length, 1) for length in lengths)
