"""The fractional power rules of Demir, Björnson and Sanguinetti (2021).

The book takes norms, gains and shares as means over the fading, and limits only the mean power. So
do these rules under mean limits or the hardening bound; otherwise each draw has its own. A rule
yields link vectors within the limits, at least one for each choice of exponents.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, energy, inverse_sqrt, safe_sqrt, scale
from ucn_torch.solvers.core.csi_error import CorrelatedErrors
from ucn_torch.solvers.core.limits import AntennaLimits
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import widened

# Under the hardening bound with limits on each draw, clipping makes gains vary. These factors on
# the amplitude are tried, to clip less.
_BACK_OFF = (1.0, 0.8, 0.65, 0.5, 0.35)


def by_user(
    network: Network, directions: Tensor, exponents: Iterable[tuple[float, float]]
) -> Iterator[Tensor]:
    """Give each user the power `gain^a / share^b`, over the fullest load in its cluster.

    Its gain is summed over its cluster, and its share is the most of its power on one BS. The book
    bounds each load by that share, and so spends a fraction of what the true loads allow.
    """
    directions = (
        directions * inverse_sqrt(_mean(network, energy(directions).sum(1)))[:, None, :, None]
    )
    sent = _mean(network, abs_squared(directions))
    shares = sent.sum(3)
    loads = shares[..., None]
    if isinstance(network.limits, AntennaLimits):
        caps = network.limits.caps[:, :, None]
        loads = torch.cat([loads, sent / torch.where(caps > 0, caps, 1.0)], 3)
    gain, share = _relative(_gains(network).sum(1)), shares.amax(1)
    unit = network.links.pack(directions.to(network.conj_channels.dtype))
    for of_gain, of_share in exponents:
        power = _raised(gain, of_gain) * _raised(share, -of_share)
        load = (power[:, None, None] @ loads).amax(3)
        fullest = (load * network.serving).amax(1)
        amplitude = safe_sqrt(power * _raised(fullest, -1)).to(network.weights.dtype)
        yield from _within_limits(network, scale(unit, network.links.of_users(amplitude)))


def by_link(network: Network, directions: Tensor, exponents: Iterable[float]) -> Iterator[Tensor]:
    """Let each BS share all its power among its users in proportion to `gain^a`."""
    lengths, links = inverse_sqrt(_mean(network, energy(directions))), network.links
    unit = links.pack(scale(directions, lengths).to(network.conj_channels.dtype))
    gain = _relative(_gains(network) * (lengths > 0))
    for exponent in exponents:
        amplitude = safe_sqrt(_relative(_raised(gain, exponent))).to(network.weights.dtype)
        position = unit * links.pack(amplitude[..., None])
        loads = _mean(network, network.limits.loads(links, position)).amax(2)
        yield from _within_limits(network, links.scale(position, inverse_sqrt(loads)))


def _mean(network: Network, values: Tensor) -> Tensor:
    return network.ties.steady(values) if network.ties.hardening else network.limits.mean(values)


def _within_limits(network: Network, position: Tensor) -> Iterator[Tensor]:
    """Yield feasible forms of a position whose `_mean` loads are within the limits."""
    if network.limits.is_shared or not network.ties.hardening:
        yield position
    else:
        yield from (network.limits.clip(network.links, factor * position) for factor in _BACK_OFF)


def _gains(network: Network) -> Tensor:
    """Return the expected gain of each serving link, given its estimate, `[N, B, K]`."""
    gains, errors = energy(widened(network.conj_channels)), network.errors
    if isinstance(errors, CorrelatedErrors):
        gains = gains + errors.values.diagonal(dim1=3, dim2=4).real.sum(3)
    elif errors is not None:
        gains = gains + errors.values * network.conj_channels.shape[3]
    return _mean(network, gains) * network.serving


def _relative(values: Tensor) -> Tensor:
    """The rules do not depend on the scale, but their powers could overflow."""
    return values * _raised(values.detach().amax(-1, keepdim=True), -1)


def _raised(values: Tensor, exponent: float) -> Tensor:
    """Return `values ** exponent`, and 0 where a value is 0."""
    return torch.where(values > 0, values, 1.0) ** exponent * (values > 0)
