"""The baselines of *Foundations of User-Centric Cell-Free Massive MIMO*: P-MMSE and LP-MMSE."""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor

from ucn_torch._support.checks import check_number
from ucn_torch._support.tensors import select
from ucn_torch.precoders.base import RATE_FIELDS, Precoder
from ucn_torch.precoders.linear import closed_form
from ucn_torch.solvers.baselines import fractional_power
from ucn_torch.solvers.baselines.partial_mmse import (
    cluster_directions,
    local_directions,
    uplink_noise,
)
from ucn_torch.solvers.core.loop import Callback, Outcome
from ucn_torch.solvers.core.network import Network

# These span the best exponents on generated cell-free and UMa drops, for either objective.
_USER_GAIN_EXPONENTS = (0.0, -0.5, -0.25, 0.25)
_SHARE_EXPONENTS = (0.0, 0.5)
_LINK_GAIN_EXPONENTS = (0.5, 0.0, 0.25, 0.75, 1.0, 1.5, 2.0, 3.0)


class PMMSEPrecoder(Precoder):
    """Partial MMSE: each user's cluster suppresses interference to the users that its BSs serve.

    User t's direction over its cluster is `(p sum_k (u_k u_k^H + conj(R_k)) / noise_k + I)^-1 u_t`,
    for the users k that share a BS with t, their conjugate channels u and error covariances R. Its
    power is `gain^gain_exponent / share^share_exponent`, divided by the load of the fullest BS in
    its cluster, so that every limit holds on every draw. `gain` is summed over the cluster, and
    `share` is the most of the user's power that one BS sends. With `power_limit="mean"` or
    `rate="hardening"`, all of these are means over the samples, as in the book.

    Args:
        uplink_power: p, in watts. None: half a BS's limit, as in the book, or if that is less, the
            sum of the limits over the number of users.
        gain_exponent, share_exponent: the book takes -0.5 and 0.5. None: each instance takes the
            best of a few for its objective and weights.

    Examples:
        >>> estimated = problem.replace(error_variance=0.1)
        >>> PMMSEPrecoder(gain_exponent=-0.5, share_exponent=0.5)(estimated).shape
        torch.Size([3, 4, 2])
    """

    _supported = (*RATE_FIELDS, "antenna_power")

    def __init__(
        self,
        *,
        uplink_power: float | None = None,
        gain_exponent: float | None = None,
        share_exponent: float | None = None,
    ) -> None:
        super().__init__()
        self.uplink_power = _checked_power(uplink_power)
        self.gain_exponent = _checked_exponent("gain_exponent", gain_exponent)
        self.share_exponent = _checked_exponent("share_exponent", share_exponent)

    def extra_repr(self) -> str:
        return (
            f"uplink_power={self.uplink_power}, gain_exponent={self.gain_exponent}, "
            f"share_exponent={self.share_exponent}"
        )

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        streams = network.single_antenna()
        directions = cluster_directions(streams, uplink_noise(streams, self.uplink_power))
        exponents = product(
            _USER_GAIN_EXPONENTS if self.gain_exponent is None else [self.gain_exponent],
            _SHARE_EXPONENTS if self.share_exponent is None else [self.share_exponent],
        )
        return _best_of(network, fractional_power.by_user(streams, directions, exponents))


class LPMMSEPrecoder(Precoder):
    """Local partial MMSE: each BS alone suppresses interference among the users that it serves.

    A link's direction is that of `PMMSEPrecoder` for a cluster of this one BS. Each BS shares all
    its power among its users in proportion to `gain^gain_exponent`.

    Args:
        uplink_power: as for `PMMSEPrecoder`.
        gain_exponent: the book takes 0.5. None: each instance takes the best of a few for its
            objective and weights, which is the only step that needs other BSs' channels.

    Examples:
        >>> power_used(LPMMSEPrecoder(gain_exponent=0.5)(problem)).round()
        tensor([10., 10., 10.])
    """

    _supported = (*RATE_FIELDS, "antenna_power")

    def __init__(
        self, *, uplink_power: float | None = None, gain_exponent: float | None = None
    ) -> None:
        super().__init__()
        self.uplink_power = _checked_power(uplink_power)
        self.gain_exponent = _checked_exponent("gain_exponent", gain_exponent)

    def extra_repr(self) -> str:
        return f"uplink_power={self.uplink_power}, gain_exponent={self.gain_exponent}"

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        streams = network.single_antenna()
        directions = local_directions(streams, uplink_noise(streams, self.uplink_power))
        exponents = _LINK_GAIN_EXPONENTS if self.gain_exponent is None else [self.gain_exponent]
        return _best_of(network, fractional_power.by_link(streams, directions, exponents))


def _best_of(network: Network, positions: Iterator[Tensor]) -> Outcome:
    best = closed_form(network, next(positions))
    for position in positions:
        other = closed_form(network, position)
        # Where the exponents make no difference, rounding must not choose.
        margin = 1 + 8 * torch.finfo(other.trajectory.dtype).eps
        better = other.trajectory[:, 0] > margin * best.trajectory[:, 0]
        best = Outcome(*(select(better, *pair) for pair in zip(other, best, strict=True)))
    return best


def _checked_power(watts: float | None) -> float | None:
    return None if watts is None else check_number("uplink_power (in watts)", watts, above=0)


def _checked_exponent(name: str, value: float | None) -> float | None:
    return None if value is None else check_number(name, value, minimum=-4, maximum=4)
