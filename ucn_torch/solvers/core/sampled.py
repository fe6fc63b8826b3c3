"""Networks of single-antenna users over samples: groups that share a precoder, and hardening.

Other problems over samples need no class of their own: their objective and limits hold the ties.
"""

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, energy, inverse_sqrt, safe_divide, scale
from ucn_torch.solvers.core.csi_error import Penalty
from ucn_torch.solvers.core.links import received_powers
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.objectives import SignalTerms
from ucn_torch.solvers.core.products import user_gram
from ucn_torch.solvers.core.profile import Profile

# A group's strongest mode is found by squaring its Gram matrix this often.
_SQUARINGS = 4


class GroupedNetwork(Network):
    """Each user is g receivers, one on each sample of its group, and has their mean rate.

    Signals, interference and prices are `[N, K g]`; weights and rates stay `[N, K]`. Errors have
    a row for each receiver, or one for each user if they are the same on all samples.
    """

    @property
    def receive_antennas(self) -> int:
        return 1

    def profile(self) -> Profile:
        return self.single_antenna().profile()

    def single_antenna(self) -> Network:
        """Each user has one channel, which stands for those of its group."""
        return self.derived("one channel", lambda: self._combined(self._mixing()))

    def own_channels(self) -> Tensor:
        return self.single_antenna().own_channels()

    def point(self, position: Tensor, effective: Tensor | None = None) -> Point:
        if effective is None:
            effective = self.links.effective_channel(position)
        signal, interference = self._powers(position, effective)
        rates = self.group_mean(self._by_user(torch.log1p(signal / interference)))
        value = self.objective.value(self.weights, rates)
        return Point(position, effective, signal, interference, rates, value)

    def per_user(self, point: Point) -> Point:
        gains = self.group_mean(self._by_user(abs_squared(point.effective), 2))
        signal, interference = (self.group_mean(self._by_user(z)) for z in point[2:4])
        effective = (gains + torch.finfo(gains.dtype).tiny ** 0.5).sqrt().to(point.effective.dtype)
        return point._replace(effective=effective, signal=signal, interference=interference)

    def noise(self, position: Tensor) -> Tensor | float:
        noise = super().noise(position)
        if not isinstance(noise, Tensor) or noise.shape[1] == self.conj_channels.shape[2]:
            return noise
        return self.to_receivers(noise)

    def penalty(self, price: Tensor) -> Penalty:
        if self.errors is not None:
            price = price.unflatten(1, (self.errors.values.shape[2], -1)).sum(2)
        return super().penalty(price)

    def to_receivers(self, values: Tensor) -> Tensor:
        return values.repeat_interleave(self.ties.group_size, 1)

    def receiver_weights(self, weights: Tensor) -> Tensor:
        return (weights[..., None] * self._sample_weights()).flatten(1)

    def pull(self, point: Point, price: Tensor) -> Tensor:
        return self._own(point.effective).flatten(1) * price

    def signal_terms(self, point: Point) -> SignalTerms:
        return (
            super()
            .signal_terms(point)
            ._replace(rate=torch.log1p(point.signal / point.interference))
        )

    def gradient(self, point: Point) -> Tensor:
        price, signal = self.prices(point)
        priced = point.effective * price[:, None]
        self._own(priced).copy_(self._own_gradient(point, price, signal))
        if (cross := self.cross_pull(point, price + signal)) is not None:
            priced = priced - cross
        return self._with_errors(self.links.combine(priced), point.position, price)

    def group_mean(self, values: Tensor) -> Tensor:
        """Return the mean of `[N, ..., g]` over the samples of each entry."""
        weights = self._sample_weights()
        return (values * (weights if values.ndim == 3 else weights[:, None])).sum(-1)

    def _own_gradient(self, point: Point, price: Tensor, signal: Tensor) -> Tensor:
        return self._own(point.effective) * self._by_user(-signal)

    def _powers(self, position: Tensor, effective: Tensor) -> tuple[Tensor, Tensor]:
        """Return each receiver's signal, and its interference with the noise."""
        signal, interference = received_powers(effective)
        return signal, self.noise(position) + interference

    def _own(self, effective: Tensor) -> Tensor:
        """View each stream at its own receivers, `[N, K, g]`."""
        return self._by_user(effective, 2).diagonal(dim1=1, dim2=2).mT

    def _by_user(self, values: Tensor, axis: int = 1) -> Tensor:
        return values.unflatten(axis, (-1, self.ties.group_size))

    def _sample_weights(self) -> Tensor:
        return self.derived("samples", lambda: self.ties.sample_weights(self.weights)[:, None])

    def _mixing(self) -> Tensor:
        """Return the weights `[N, K, g]` of each user's strongest mode over its cluster."""
        size, links = self.ties.group_size, self.links
        rows = links.pack(self._by_user(self.conj_channels, 2).flatten(3)).unflatten(2, (size, -1))
        gram = links.unpack(user_gram(rows).flatten(2)).sum(1).unflatten(2, (size, size))
        for _ in range(_SQUARINGS):
            gram = scale(gram, safe_divide(1.0, gram.diagonal(dim1=2, dim2=3).real.sum(2)))
            gram = gram @ gram
        # Of samples that are equally strong but for rounding, the first sets the phase.
        order = torch.linspace(1.01, 1, size, dtype=self.weights.dtype, device=gram.device)
        strongest = (gram.diagonal(dim1=2, dim2=3).real * order).argmax(2)
        row = gram.take_along_dim(strongest[..., None, None], 2)[:, :, 0]
        return scale(row, inverse_sqrt(energy(row))) * self._sample_weights().sqrt()

    def _combined(self, mixing: Tensor) -> Network:
        """Return the users with the channels that `mixing`, `[N, K, g]`, makes of their own."""
        channels, errors = self.conj_channels, self.errors
        if self.ties.group_size > 1:
            channels = (mixing[:, None, :, None] @ self._by_user(channels, 2))[:, :, :, 0]
        if errors is not None and errors.values.shape[2] > self.weights.shape[1]:
            by_user = scale(self._by_user(errors.values, 2), self._sample_weights()[:, None])
            errors = type(errors)(by_user.sum(3))
        fields = self.serving, self.weights, self.amplitude, self.objective, errors, self.limits
        network = Network(channels, *fields, self.links.through(channels))
        network.streams = self.streams
        return network


class GroupedStreams(GroupedNetwork):
    """The streams of users with several antennas, each behind a combiner on each sample.

    No one rotation separates a user's streams on all its samples. So all of them count as signal
    at each of its `D g` receivers, which gives the user's rate and gradient.
    """

    def cross_pull(self, point: Point, price: Tensor) -> Tensor:
        return point.effective * (price[:, None] * self._is_sibling())

    def signal_terms(self, point: Point) -> SignalTerms:
        # The signal's price depends on all that a receiver gets, while only its own stream moves.
        own, rest = received_powers(point.effective)
        rest = self.noise(point.position) + rest
        return super().signal_terms(point)._replace(interference=rest, rate=torch.log1p(own / rest))

    def _powers(self, position: Tensor, effective: Tensor) -> tuple[Tensor, Tensor]:
        is_sibling = self._is_sibling()
        signal, interference = super()._powers(position, effective.masked_fill(is_sibling, 0))
        return signal + (abs_squared(effective) * is_sibling).sum(1), interference

    def _is_sibling(self) -> Tensor:
        """Return bool `[t, k]`: receiver k is that of another stream of stream t's user."""
        streams = torch.arange(self.weights.shape[1], device=self.weights.device)[:, None]
        owners = self.to_receivers(streams.mT)
        return (streams != owners) & (streams // self.streams == owners // self.streams)


class HardenedNetwork(GroupedNetwork):
    """Users know only their mean gain over all samples; its variation is interference.

    Signals, interference and rates are the same on all receivers and entries of a user. Its one
    channel in `single_antenna` is the mean of its group.
    """

    def mean_gain(self, amplitudes: Tensor) -> Tensor:
        """Return the mean of `[N, K or L, g]` over all samples, with a last axis of length 1."""
        return self.ties.mean(self.group_mean(amplitudes))[..., None]

    def pull(self, point: Point, price: Tensor) -> Tensor:
        return (self.mean_gain(self._own(point.effective)) * self._by_user(price)).flatten(1)

    def _own_gradient(self, point: Point, price: Tensor, signal: Tensor) -> Tensor:
        own = self._own(point.effective)
        mean = self.mean_gain(own)
        return (own - mean) * self._by_user(price) - mean * self._by_user(signal)

    def _powers(self, position: Tensor, effective: Tensor) -> tuple[Tensor, Tensor]:
        own, (_, interference) = self._own(effective), super()._powers(position, effective)
        mean = self.mean_gain(own)
        interference = self.mean_gain(self._by_user(interference) + abs_squared(own - mean))
        return self.to_receivers(abs_squared(mean)[..., 0]), self.to_receivers(interference[..., 0])

    def _mixing(self) -> Tensor:
        return self._sample_weights().to(self.conj_channels.dtype)
