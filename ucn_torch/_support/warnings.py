"""Warnings about a problem that is valid, but probably not what was meant."""

import warnings
from pathlib import Path
from sys import _getframe

import torch
from torch import Tensor

from ucn_torch._support.checks import first_index

_PLAUSIBLE_SNR_DB = (-30.0, 100.0)
_PACKAGE = str(Path(__file__).parents[1])


class BlankChannelWarning(UserWarning):
    """A drop or a user has no channel at all."""


def warn_of_column(name: str, levels: Tensor, count: int, owner: str, batch: torch.Size) -> None:
    """A column of `count` numbers adds a batch axis, where MATLAB would read a vector."""
    if count > 1 and levels.shape[-2:] == (count, 1) and batch[-1:] != (count,):
        warn(
            f"{name} is a column of shape {list(levels.shape)}, so it makes a batch of {count} "
            f"problems; for one value for each {owner}, pass {name}[..., 0]"
        )


def warn_of_unreachable(users: Tensor, by: str = "proportional fairness", of: str = "mean") -> None:
    if users.any():
        warn(
            f"no serving BS can reach {_some(users, 'user')}, and {by} leaves "
            f"such users out of its {of}"
        )


def warn_of_channels(gains: Tensor, power: Tensor, noise: Tensor) -> None:
    """Warn of blank drops, users with no channel and wrong units. `gains` are `[..., B, K]`."""
    silent = gains.amax(-2) == 0
    if silent.any():
        _warn_of_blanks(silent)
    # In logarithms, since the product of gain, power and noise can leave single precision.
    snr = (gains.log10() + power.log10()[..., None]).amax(-2) - noise.log10()
    # Silent BSs and zero channels say nothing about units.
    median_db = 10 * snr.masked_fill(snr == -torch.inf, torch.nan).nanmedian().item()
    if median_db < _PLAUSIBLE_SNR_DB[0] or median_db > _PLAUSIBLE_SNR_DB[1]:
        warn(
            f"the median SNR is {median_db:.0f} dB, which suggests a unit mix-up: channels "
            "are linear amplitudes, and power and noise are in watts (dBm in commands)"
        )


def _warn_of_blanks(silent: Tensor) -> None:
    blank = silent.all(-1)
    if blank.any():
        which = f" in {_some(blank, 'drop')}" if blank.ndim else ""
        warn(
            f"the channels are all zero{which}: a blank drop has rate 0, and lowers any mean",
            BlankChannelWarning,
        )
    silent = silent & ~blank[..., None]
    if silent.any():
        warn(
            f"there is no channel to {_some(silent, 'user')}: all zero, so the rate is 0",
            BlankChannelWarning,
        )


def _some(mask: Tensor, noun: str) -> str:
    return f"{int(mask.sum())} of {mask.numel()} {noun}s (the first at index {first_index(mask)})"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Point the warning at the first caller outside this package and PyTorch."""
    level, frame = 1, _getframe()
    inside = (_PACKAGE, str(Path(torch.__file__).parent))
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
