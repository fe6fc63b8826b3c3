"""The power limits, and a search for their multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, inverse_sqrt
from ucn_torch.solvers.core.links import Links
from ucn_torch.solvers.core.ties import UNTIED, Ties

# A round changes a multiplier by its load to the power of a gain. The gain grows while the load
# stays on one side of the limit, and shrinks while it swings.
_GAINS, _GAIN_RATE, _LARGEST_CHANGE = (0.6, 8.0), 0.35, 3.0
# Loads within this share of their limit hardly move the gain. The gain's derivative by a load is
# at most 1 over this, and would otherwise grow without bound as the loads settle.
_SETTLED = 0.1
# A multiplier stays within these multiples of the mean, from where it can come back.
_FLOOR, _CEILING = 3e-3, 1e8
# Rounds of the search in a step, where each antenna has a multiplier too.
ANTENNA_ROUNDS = 3


class Limits:
    """A limit of 1 on each BS. A load is a power over its limit, `[N, B, limits of a BS]`.

    Attributes:
        ties: the entries that share their limits. Their loads are the mean of their powers.
    """

    def __init__(self, ties: Ties = UNTIED) -> None:
        self.ties = ties

    @property
    def is_shared(self) -> bool:
        return self.ties.groups > 1

    def mean(self, values: Tensor) -> Tensor:
        """Average `[N, ...]` over the entries that share their limits."""
        return self.ties.mean(values)

    def loads(self, links: Links, position: Tensor) -> Tensor:
        return self.mean(links.inner(position, position))[..., None]

    def loads_of(self, sent: Tensor) -> Tensor:
        """Return the loads of the antennas' powers `[N, B, M]`."""
        return self.mean(sent.sum(2, keepdim=True))

    def shares(self) -> Tensor | float:
        """Return how a BS's multiplier is first shared among its limits."""
        return 1.0

    def diagonal(self, multipliers: Tensor) -> Tensor:
        """Turn a multiplier for each load into the price of each antenna's power."""
        return multipliers

    def reach(self, links: Links, direction: Tensor) -> Tensor:
        """Bound the product of `direction` with any position within the limits, `[N, B]`."""
        return self.mean(links.inner(direction, direction)).sqrt()

    def clip(self, links: Links, position: Tensor) -> Tensor:
        """Scale down what passes a limit."""
        if self.is_shared:
            return links.scale(position, self.loads(links, position)[..., 0].clamp_min(1).rsqrt())
        return links.within_limits(position, full_power=False)

    def mute(self, links: Links, position: Tensor) -> Tensor:
        """Silence the antennas that have no power."""
        return position

    def fill(self, links: Links, position: Tensor) -> Tensor:
        """Scale each BS as a whole, up or down, until it meets its tightest limit."""
        return links.scale(position, inverse_sqrt(self.loads(links, position).amax(2)))


class AntennaLimits(Limits):
    """Beside that, a limit on each antenna: `caps`, `[N, B, M]`. A BS's own load comes first."""

    def __init__(self, caps: Tensor, ties: Ties = UNTIED) -> None:
        super().__init__(ties)
        self.caps = caps
        # No method sends on an antenna with no power, since it has no channel either.
        self._per_cap = torch.where(caps > 0, caps, 1.0).reciprocal()

    def of_station(self, station: int) -> "AntennaLimits":
        return AntennaLimits(self.caps[:, station : station + 1], self.ties)

    def loads(self, links: Links, position: Tensor) -> Tensor:
        return self.loads_of(links.total(abs_squared(position)))

    def loads_of(self, sent: Tensor) -> Tensor:
        return self.mean(torch.cat([sent.sum(2, keepdim=True), sent * self._per_cap], 2))

    def shares(self) -> Tensor:
        total = self.caps.sum(2, keepdim=True).clamp_min(1)
        # The BS's limit cannot bind if its antennas' limits add up to no more.
        own = 1 - total**-2
        return torch.cat([own, (1 - own) * self.caps / total], 2) + 1e-6

    def diagonal(self, multipliers: Tensor) -> Tensor:
        return multipliers[..., :1] + multipliers[..., 1:] * self._per_cap

    def reach(self, links: Links, direction: Tensor) -> Tensor:
        lengths = self.mean(links.total(abs_squared(direction))).sqrt()
        # Any multiplier of the BS's limit gives a bound, and a few are tried around the best.
        ratios = (lengths * self._per_cap.sqrt() / 2).clamp_min(1e-30)
        price = torch.cat(
            [ratios, 1e-6 * ratios[..., :1], lengths.norm(dim=2, keepdim=True) / 2 + 1e-30], 2
        )[..., None]
        amplitude = torch.minimum(lengths[:, :, None] / (2 * price), self.caps.sqrt()[:, :, None])
        gained = (amplitude * (lengths[:, :, None] - price * amplitude)).sum(3)
        return (gained + price[..., 0]).amin(2)

    def clip(self, links: Links, position: Tensor) -> Tensor:
        return links.scale(position, self.clipping(links.total(abs_squared(position))))

    def mute(self, links: Links, position: Tensor) -> Tensor:
        return links.scale(position, (self.caps > 0).to(self.caps.dtype))

    def clipping(self, sent: Tensor) -> Tensor:
        """Return the factor on each antenna that brings the powers `sent` within all limits."""
        sent = self.mean(sent)
        kept = (sent * self._per_cap).clamp_min(1).reciprocal()
        total = (sent * kept).sum(2, keepdim=True).clamp_min(1)
        return (kept / total).sqrt() * (self.caps > 0)


class Multipliers(NamedTuple):
    """The state of the search, each field shaped like the loads.

    Attributes:
        values: each limit's multiplier times the limit.
        gain: the exponent of the next change.
        excess: the logarithm of the last load.
    """

    values: Tensor
    gain: Tensor
    excess: Tensor

    @staticmethod
    def at(values: Tensor) -> "Multipliers":
        return Multipliers(values, torch.ones_like(values), torch.zeros_like(values))

    def after(self, loads: Tensor, typical: Tensor) -> "Multipliers":
        """Raise the multipliers of the loads above 1 and lower the rest.

        `typical`, `[N, 1, 1]`, is the mean multiplier of a BS at the optimum.
        """
        excess, last = loads.clamp(0.05, 20).log(), self.excess
        agreement = excess * last / (excess * excess + last * last + _SETTLED**2)
        gain = (self.gain * torch.exp(2 * _GAIN_RATE * agreement)).clamp(*_GAINS)
        values = self.values * (gain * excess).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE).exp()
        lowest = typical * (_FLOOR / loads.shape[2])
        return Multipliers(values.clamp(lowest, typical * _CEILING), gain, excess)
