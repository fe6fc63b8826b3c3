"""Networks whose users have several antennas."""

import torch
from torch import Tensor

from ucn_torch._support.receivers import Reception
from ucn_torch._support.tensors import energy, inverse_sqrt, scale
from ucn_torch.solvers.core.eigenvectors import diagonalise, strongest_first
from ucn_torch.solvers.core.network import Network, Point, View
from ucn_torch.solvers.core.products import user_gram
from ucn_torch.solvers.core.profile import Profile
from ucn_torch.solvers.kernels import operator

# An eigenmode with less of its user's gain is rounding, and starts with no power.
_FAINT_MODE = 1e-6


@operator
def reception_of(effective: Tensor, noise: Tensor) -> Reception:
    """`Reception.of`, for `[N, t, D, k, R]` and `[N, k]`."""
    return Reception.of(effective, noise)


class MultiAntennaNetwork(Network):
    """K users with R antennas and D streams each, and the log-determinant rate.

    `conj_channels` has a row for each of the `K R` receive antennas, `serving` and the links one
    for each of the `K D` streams, and weights and errors one for each user. A point's `signal` is
    the gain of the user's streams over its interference.
    """

    def profile(self) -> Profile:
        return self.single_antenna().profile()

    def single_antenna(self) -> Network:
        """Each stream is a user that listens along one of its strongest eigenmodes."""
        streams = self.serving.shape[2] // self.weights.shape[1]
        return self.derived("streams", lambda: self._behind(self._mode_combiners()[:, :, :streams]))

    def eigenmodes(self) -> Tensor:
        return self._combined(self._mode_combiners())

    def on_modes(self, modes: Tensor) -> Network:
        return self._behind(self._mode_combiners().take_along_dim(modes[..., None], 2))

    def point(self, position: Tensor, effective: Tensor | None = None) -> Point:
        if effective is None:
            effective = self.links.effective_channel(position)
        reception = self._reception(position, effective)
        signal = reception.gains.diagonal(dim1=2, dim2=3).real.sum(2)
        value = self.objective.value(self.weights, reception.rate)
        return Point(position, effective, signal, torch.ones_like(signal), reception.rate, value)

    def view(self, point: Point, step: int | None = None) -> View:
        """Rotate each user's streams so that they do not interfere, which keeps its rate.

        Each stream is then a single-antenna user behind its MMSE combiner.
        """
        level = self._noise_level(step)
        reception = self._reception(point.position, point.effective, level)
        _, rotation = diagonalise(reception.gains)
        combiners = (reception.matched @ rotation).mT
        combiners = scale(combiners, inverse_sqrt(energy(combiners)))
        if level is not None:
            # More noise is a weaker channel, since a network's own noise is 1.
            combiners = scale(combiners, level.rsqrt())
        network = self._behind(combiners, level)
        effective = self._by_user(point.effective).flatten(3)
        effective = (rotation.mT @ effective).flatten(1, 2).unflatten(2, (combiners.shape[1], -1))
        effective = (
            torch.einsum("ntkr,nkdr->ntkd", effective, combiners.conj()).flatten(2).contiguous()
        )
        return View(
            network,
            network.point(self._rotated(point.position, rotation), effective),
            lambda position, _: self.point(self._rotated(position, rotation.mH)),
        )

    def gradient(self, point: Point) -> Tensor:
        reception = self._reception(point.position, point.effective)
        weights = self.objective.marginal(self.weights, point.rates)
        combiners = scale(reception.combiners(), weights)
        # The matrix price of interference, w (R^-1 - (R + A A^H)^-1).
        price = combiners @ reception.matched.mH
        priced = torch.einsum(
            "nkrs,ntdks->ntdkr", price, self._by_user(point.effective)
        ).contiguous()
        priced.diagonal(dim1=1, dim2=3).copy_(-combiners.transpose(1, 3))
        gradient = self.links.combine(priced.flatten(3).flatten(1, 2))
        noise_price = price.diagonal(dim1=2, dim2=3).real.sum(2)
        return self._with_errors(gradient, point.position, noise_price)

    def to_precoder(self, position: Tensor) -> Tensor:
        """Separate each user's streams, strongest first: a linear receiver then has the rate."""
        gains = self._reception(position, self.links.effective_channel(position)).gains
        _, rotation = strongest_first(*diagonalise(gains))
        return super().to_precoder(self._rotated(position, rotation))

    def _noise_level(self, step: int | None) -> Tensor | None:
        is_annealed = step is not None and step < len(self.noise_levels)
        return self.noise_levels[step or 0] if is_annealed else None

    def _by_user(self, effective: Tensor) -> Tensor:
        users = self.weights.shape[1]
        return effective.unflatten(2, (users, -1)).unflatten(1, (users, -1))

    def _reception(
        self, position: Tensor, effective: Tensor, level: Tensor | None = None
    ) -> Reception:
        noise = self.noise(position) + torch.zeros_like(self.weights)
        if level is not None:
            noise = noise - 1 + level
        return reception_of(self._by_user(effective), noise)

    def _rotated(self, position: Tensor, rotation: Tensor) -> Tensor:
        """Mix each user's streams. They lie side by side in the slots of each BS."""
        streams = rotation.shape[-1]
        of_slots = self.links.of_users(rotation.repeat_interleave(streams, 1))[:, ::streams]
        return (of_slots.mT @ position.unflatten(1, (-1, streams))).flatten(1, 2)

    def _mode_combiners(self) -> Tensor:
        """Return each user's eigenmodes over its cluster, strongest first, `[N, K, R, R]`."""
        return self.derived("eigenmodes", self._diagonalised)

    def _receive_gram(self) -> Tensor:
        """Return the Gram matrix of each user's antennas over its cluster, `[N, K, R, R]`."""
        return self._over_clusters(self.conj_channels.unflatten(2, (self.weights.shape[1], -1)))

    def _over_clusters(self, rows: Tensor) -> Tensor:
        served = self.serving.unflatten(2, (rows.shape[2], -1))[..., 0]
        return scale(user_gram(rows), served.to(self.weights.dtype)).sum(1).conj().resolve_conj()

    def _diagonalised(self) -> Tensor:
        values, vectors = strongest_first(*diagonalise(self._receive_gram()))
        usable = values > _FAINT_MODE * values[..., :1]
        return scale(vectors.mT, usable.to(values.dtype))

    def _combined(self, combiners: Tensor) -> Tensor:
        """Return the channels behind `combiners`, `[N, K, D, R]`, as `[N, B, K D, M]`."""
        rows = self.conj_channels.unflatten(2, (combiners.shape[1], 1, -1)).unbind(4)
        factors = combiners[:, None, ..., None].unbind(4)
        channels = rows[0] * factors[0]
        for row, factor in zip(rows[1:], factors[1:], strict=True):
            channels = torch.addcmul(channels, row, factor)
        return channels.flatten(2, 3)

    def _behind(self, combiners: Tensor, level: Tensor | None = None) -> Network:
        """Return the streams as users behind `combiners`, whose energy is 1, or 1 / `level`."""
        return self._of_streams(Network, self._combined(combiners), combiners.shape[2], level)

    def _of_streams(
        self, kind: type[Network], channels: Tensor, streams: int, level: Tensor | None
    ) -> Network:
        errors = self.errors
        if errors is not None:
            values = errors.values if level is None else scale(errors.values, level.reciprocal())
            values = values.unflatten(2, (self.weights.shape[1], 1, -1))
            errors = type(errors)(values.repeat_interleave(streams, 3).flatten(2, 4))
        network = kind(
            channels,
            self.serving,
            self.weights.repeat_interleave(streams, 1),
            self.amplitude,
            self.objective.for_streams(streams),
            errors,
            self.limits,
            self.links.through(channels),
        )
        network.streams = streams
        return network
