"""Any rule for a start, made to use the power of every antenna under antenna limits.

A weighted sum of a BS's limits is one limit on a weighted power, and so the plain limit of a
network with rescaled antennas (Yu and Lan, 2007). The rule is applied there. Antennas above their
limit then get more weight, and those below it less.
"""

from collections.abc import Callable

from torch import Tensor

from ucn_torch.solvers.core.limits import AntennaLimits, Limits
from ucn_torch.solvers.core.network import Network

# An antenna's power falls with the square of its weight, so the root of its load is a Newton step.
# The longer step between serves the limits that do not bind, whose weights must fall to zero.
_EXPONENTS = (0.5, 1.2, 0.5)


def within_antenna_limits(network: Network, rule: Callable[[Network], Tensor]) -> Tensor:
    """Return `rule(network)`, or under antenna limits its form that loads the antennas evenly."""
    limits, links = network.limits, network.links
    if not isinstance(limits, AntennaLimits):
        return rule(network)

    def start(shares: Tensor) -> Tensor:
        gains = limits.diagonal(shares / shares.sum(2, keepdim=True)).rsqrt()
        channels = network.conj_channels * gains[:, :, None]
        fields = network.serving, network.weights, network.amplitude, network.objective
        rescaled = type(network)(
            channels, *fields, network.errors, Limits(limits.ties), links.through(channels)
        )
        return links.scale(rule(rescaled), gains)

    position = start(shares := limits.shares())
    for exponent in _EXPONENTS:
        shares = shares * limits.loads(links, position).clamp(0.05, 20) ** exponent
        position = start(shares)
    return limits.clip(links, position)
