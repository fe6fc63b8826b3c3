"""An estimation error of a chosen size, for channels of any source."""

import math

import torch
from torch import Tensor

from ucn_torch._support.checks import check_number
from ucn_torch.channels.drop import Drop, check_seed, complex_normal, random_stream
from ucn_torch.channels.source import DropReader, Estimates

# No generator uses this purpose, so the error may take the drop's own seed.
_ERROR = 2**31


def with_error(drop: DropReader, error_db: float, seed: int) -> DropReader:
    """Return `drop` with the same true channels, and estimates whose error has a chosen size.

    With `a = 10 ** (error_db / 10)`, a link's mean power `g` and white Gaussian `w`, the estimate
    is `(1 - a) h + sqrt(a (1 - a) g) w`: the MMSE estimate of `h` from a noisy pilot. Its error has
    the variance `a g` and is uncorrelated with it. Under uncorrelated Rayleigh fading the two are
    independent. `g` is the drop's `gains`, or else the link's power averaged over its antennas.

    Args:
        drop: A generated or stored drop that brings no estimates of its own.
        error_db: The error's power over the channel's (the normalised MSE), below 0.
        seed: Of the errors, which are independent between subcarriers.

    Examples:
        >>> from ucn_torch.channels import UMa
        >>> drop = with_error(UMa(sites=1, users=10).drop(0), error_db=-10, seed=0)
        >>> drop.read_estimates(0, 1).error_variance.shape
        torch.Size([1, 3, 10])
    """
    if check_number("the estimation error in dB", error_db, minimum=-300) >= 0:
        raise ValueError(
            f"the estimation error must be below 0 dB, got {error_db}: it is the error's power "
            "over the channel's, so -10 is a tenth, and at 0 nothing is known"
        )
    if drop.read_estimates(0, 1) is not None:
        raise ValueError(
            "these channels bring their own estimates, from pilots or a file; "
            "use those or an estimation error of a chosen size, not both"
        )
    return _DropWithError(drop, 10 ** (error_db / 10), check_seed(seed))


class _DropWithError:
    def __init__(self, drop: DropReader, share: float, seed: int) -> None:
        self.shape = drop.shape
        self.rx_antennas = drop.rx_antennas
        self.subcarriers = drop.subcarriers
        self.fading_draws = drop.fading_draws
        self.weights = drop.weights
        self.serving = drop.serving
        self._drop = drop
        self._share = share
        self._seed = seed

    def read(self, start: int, stop: int) -> Tensor:
        return self._drop.read(start, stop)

    def read_estimates(self, start: int, stop: int) -> Estimates:
        truth = self.read(start, stop)
        estimates = torch.empty_like(truth)
        variance = truth.real.new_empty(truth.shape[:3])
        for offset, channels in enumerate(truth):
            links = channels.to(torch.complex128).flatten(2)
            gains = self._drop.gains if isinstance(self._drop, Drop) else None
            if gains is None:
                gains = links.abs().square().mean(-1)
            noise = complex_normal(random_stream(self._seed, _ERROR, start + offset), links.shape)
            noise *= math.sqrt(self._share * (1 - self._share)) * gains.sqrt()[..., None]
            estimates[offset] = noise.add_(links, alpha=1 - self._share).view_as(channels)
            variance[offset] = self._share * gains
        return Estimates(estimates, error_variance=variance)
