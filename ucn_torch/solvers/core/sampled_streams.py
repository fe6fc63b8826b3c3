"""Networks whose users have several antennas, in groups of samples or by the hardening bound."""

import torch
from torch import Tensor

from ucn_torch._support.receivers import Reception
from ucn_torch._support.tensors import energy, inverse_sqrt, scale
from ucn_torch.solvers.core.eigenvectors import diagonalise, strongest_first
from ucn_torch.solvers.core.network import Network, Point, View
from ucn_torch.solvers.core.sampled import GroupedNetwork, GroupedStreams, HardenedNetwork
from ucn_torch.solvers.core.streams import MultiAntennaNetwork


class SampledMultiAntennaNetwork(MultiAntennaNetwork):
    """`conj_channels` has a row for each user, sample of the group and antenna, in that order.

    Receptions are `[N, g, K, ...]`: each sample has its own combiners. Under the hardening bound
    all share theirs, and that axis has length 1.
    """

    @property
    def receive_antennas(self) -> int:
        return super().receive_antennas // self.ties.group_size

    def single_antenna(self) -> Network:
        return super().single_antenna().single_antenna()

    def point(self, position: Tensor, effective: Tensor | None = None) -> Point:
        if effective is None:
            effective = self.links.effective_channel(position)
        reception = self._reception(position, effective)
        signal = self._group_mean(reception.gains.diagonal(dim1=3, dim2=4).real.sum(3))
        rates = self._group_mean(reception.rate)
        value = self.objective.value(self.weights, rates)
        return Point(position, effective, signal, torch.ones_like(signal), rates, value)

    def view(self, point: Point, step: int | None = None) -> View:
        """Each stream has a receiver on each sample, behind the combiner for one of its modes.

        A user's streams are rotated so that they do not interfere in the mean over its group.
        """
        level = self._noise_level(step)
        reception = self._reception(point.position, point.effective, level)
        _, rotation = diagonalise(self._group_mean(reception.gains))
        each = rotation[:, None]
        if not self.ties.hardening:
            each = each @ diagonalise(each.mH @ reception.gains @ each)[1]
        combiners = (reception.matched @ each).mT
        combiners = scale(combiners, inverse_sqrt(energy(combiners)))
        if level is not None:
            combiners = scale(combiners, level.rsqrt())
        network = self._behind_each(combiners, level)
        return View(
            network,
            network.point(self._rotated(point.position, rotation)),
            lambda position, _: self.point(self._rotated(position, rotation.mH)),
        )

    def gradient(self, point: Point) -> Tensor:
        reception = self._reception(point.position, point.effective)
        marginal = self.objective.marginal(self.weights, point.rates)
        weights = self._sample_weights()[..., None] * marginal[:, None]
        combiners = scale(reception.combiners(), weights)
        price = combiners @ reception.matched.mH
        effective = self._by_user(point.effective)
        priced = torch.einsum("njkrs,njtdks->njtdkr", price, effective).contiguous()
        own = -combiners
        if self.ties.hardening:
            gains = effective.diagonal(dim1=2, dim2=4).transpose(2, 4)
            own = own + price @ (gains - self.ties.mean(self._group_mean(gains))[:, None])
        priced.diagonal(dim1=2, dim2=4).copy_(own.transpose(2, 4))
        gradient = self.links.combine(priced.movedim(1, 4).flatten(3).flatten(1, 2))
        if self.errors is None:
            return gradient
        noise_price = price.diagonal(dim1=3, dim2=4).real.sum(3).mT
        rows = self.errors.values.shape[2]
        return self._with_errors(
            gradient, point.position, noise_price.reshape(len(price), rows, -1).sum(2)
        )

    def to_precoder(self, position: Tensor) -> Tensor:
        """Separate each user's streams in the mean over its group, strongest first."""
        gains = self._reception(position, self.links.effective_channel(position)).gains
        _, rotation = strongest_first(*diagonalise(self._group_mean(gains)))
        return Network.to_precoder(self, self._rotated(position, rotation))

    def _sample_weights(self) -> Tensor:
        return self.derived("samples", lambda: self.ties.sample_weights(self.weights))

    def _group_mean(self, values: Tensor) -> Tensor:
        return scale(values, self._sample_weights()).sum(1)

    def _by_user(self, effective: Tensor) -> Tensor:
        """View the effective channel as `[N, g, t, D, k, R]`."""
        return super()._by_user(effective).unflatten(4, (self.ties.group_size, -1)).movedim(4, 1)

    def _reception(
        self, position: Tensor, effective: Tensor, level: Tensor | None = None
    ) -> Reception:
        ties, by_user = self.ties, self._by_user(effective)
        noise = self.noise(position)
        if isinstance(noise, Tensor):
            noise = noise.unflatten(1, (self.weights.shape[1], -1)).mT
        else:
            noise = torch.ones_like(self.weights)[:, None]
        if level is not None:
            noise = noise - 1 + level[..., None]
        if not ties.hardening:
            return Reception.of(by_user, noise)
        samples = by_user.unflatten(0, (-1, ties.groups)).flatten(1, 2)[:, : ties.samples]
        reception = Reception.hardened(samples, ties.of_instances(self._group_mean(noise)))
        return Reception(*(ties.to_entries(field)[:, None] for field in reception))

    def _receive_gram(self) -> Tensor:
        size = self.ties.group_size
        rows = self.conj_channels.unflatten(2, (self.weights.shape[1], size, -1))
        gram = self._over_clusters(rows)
        return self.ties.steady(self._group_mean(gram.movedim(2, 1)))

    def _behind(self, combiners: Tensor, level: Tensor | None = None) -> Network:
        return self._behind_each(combiners[:, None], level)

    def _behind_each(self, combiners: Tensor, level: Tensor | None) -> Network:
        """Return the streams as users behind `combiners`, `[N, g or 1, K, D, R]`."""
        users, streams = combiners.shape[2:4]
        rows = self.conj_channels.unflatten(2, (users, 1, self.ties.group_size, -1)).unbind(5)
        factors = combiners.movedim(1, 3)[:, None, ..., None].unbind(5)
        channels = rows[0] * factors[0]
        for row, factor in zip(rows[1:], factors[1:], strict=True):
            channels = torch.addcmul(channels, row, factor)
        grouped = GroupedStreams if streams > 1 else GroupedNetwork
        kind = HardenedNetwork if self.ties.hardening else grouped
        return self._of_streams(kind, channels.flatten(2, 4), streams, level)
