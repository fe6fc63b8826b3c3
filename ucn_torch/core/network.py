"""A problem in the solvers' units, and the rate and its gradient at a point."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._tensors import as_pairs, from_pairs, inverse_sqrt, safe_sqrt, scale
from ucn_torch.core.links import Links, joined
from ucn_torch.core.profile import Profile
from ucn_torch.problem import Problem


class Point(NamedTuple):
    """A precoder and what it achieves.

    Attributes:
        position: the precoder, one link vector for each group of BSs.
        heard: stream t as user k hears it (the paper's A), `[N, t, k]`.
        signal: `a_k`, `[N, K]`.
        interference: `r_k`, noise included, `[N, K]`.
        rate: the weighted sum rate in nats, `[N]`.
    """

    position: tuple[Tensor, ...]
    heard: Tensor
    signal: Tensor
    interference: Tensor
    rate: Tensor


class Prices(NamedTuple):
    """What a unit of received power is worth to each user, in rate.

    Attributes:
        interference: the loss if it is interference, `c_k`, `[N, K]`.
        signal: the gain if it is the user's own signal, `s_k`, `[N, K]`.
    """

    interference: Tensor
    signal: Tensor


class Network:
    """N instances, scaled so that every power limit and every noise power is 1.

    Raw channels are near 1e-6, and their fourth powers would underflow in single precision.

    Attributes:
        beams: the scaled conjugate channels, `[N, B, K, M]`.
        serving: bool `[N, B, K]`; a BS with no power serves nobody.
        weights: `[N, K]`.
        amplitude: the root of each power limit, `[N, B]`.
    """

    def __init__(self, beams: Tensor, serving: Tensor, weights: Tensor, amplitude: Tensor) -> None:
        self.beams, self.serving, self.weights, self.amplitude = beams, serving, weights, amplitude
        self.links = Links.of(beams, serving)
        self._profile: Profile | None = None

    @staticmethod
    def of(problem: Problem) -> "Network":
        def flat(values: Tensor, axes: int) -> Tensor:
            return values.reshape(-1, *values.shape[-axes:])

        amplitude = safe_sqrt(flat(problem.power, 1))
        factor = amplitude[:, :, None] / flat(problem.noise, 1).sqrt()[:, None]
        beams = from_pairs(as_pairs(flat(problem.channels, 3).conj()) * factor[..., None])
        serving = flat(problem.serving, 2) & (amplitude > 0)[..., None]
        return Network(beams, serving, flat(problem.weights, 1), amplitude)

    def profile(self) -> Profile:
        if self._profile is None:
            self._profile = Profile.of(self.links, self.serving, self.weights)
        return self._profile

    def instances(self, index: Tensor) -> "Network":
        """Return the instances listed in `index`, which may repeat."""
        fields = self.beams, self.serving, self.weights, self.amplitude
        return Network(*(field.index_select(0, index) for field in fields))

    def to_position(self, precoder: Tensor) -> Tensor:
        """Turn a precoder `[N, B, K, M]` in root watts into a link vector."""
        per_amplitude = (self.amplitude > 0) / torch.where(self.amplitude > 0, self.amplitude, 1.0)
        return scale(self.links.pack(precoder), self.links.spread(per_amplitude))

    def to_precoder(self, position: Tensor) -> Tensor:
        """Turn a link vector into a precoder, trimming any rounding above a limit."""
        links = self.links
        excess = inverse_sqrt(links.inner(position, position).clamp_min(1))
        return links.unpack(scale(position, links.spread(self.amplitude * excess)))

    def point(self, position: tuple[Tensor, ...], heard: Tensor | None = None) -> Point:
        """Evaluate a precoder; `heard` saves the product where it is known."""
        if heard is None:
            heard = self.links.hear(joined(position))
        gains = as_pairs(heard).square()
        own = gains.unflatten(2, (-1, 2)).diagonal(dim1=1, dim2=2)
        signal = own.sum(1)
        # Subtracting the signal from the total would cancel at high SINR.
        own.zero_()
        interference = 1 + torch.add(*gains.sum(1).unflatten(1, (-1, 2)).unbind(2))
        rate = (self.weights * torch.log1p(signal / interference)).sum(1)
        return Point(position, heard, signal, interference, rate)

    def prices(self, point: Point) -> Prices:
        signal = self.weights / (point.interference + point.signal)
        return Prices(signal * (point.signal / point.interference), signal)

    def gradient(self, point: Point) -> Tensor:
        """Return the paper's gradient on all links: half the real gradient of minus the rate."""
        return Slope(self, point).gradient()


class Slope:
    """The prices and the gradient at a point, each computed at most once."""

    def __init__(self, network: Network, point: Point) -> None:
        self.point, self._network = point, network
        self._prices: Prices | None = None
        self._gradient: Tensor | None = None

    @property
    def prices(self) -> Prices:
        if self._prices is None:
            self._prices = self._network.prices(self.point)
        return self._prices

    def gradient(self) -> Tensor:
        if self._gradient is None:
            links, heard, prices = self._network.links, self.point.heard, self.prices
            priced = heard * prices.interference[:, None]
            own_amplitudes(priced).copy_(own_amplitudes(heard) * -prices.signal)
            self._gradient = links.combine_streams(priced)
        return self._gradient


def own_amplitudes(heard: Tensor) -> Tensor:
    """Return each stream as its own user hears it, `[N, K]`."""
    return heard.diagonal(dim1=1, dim2=2)
