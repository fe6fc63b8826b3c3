"""A problem in the solvers' units, and its objective, prices and gradient at a point."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch.solvers.core.csi_error import Penalty, WhiteErrors
from ucn_torch.solvers.core.limits import AntennaLimits, Limits
from ucn_torch.solvers.core.links import Links, received_powers
from ucn_torch.solvers.core.objectives import SignalTerms, SumRate
from ucn_torch.solvers.core.profile import TINY, Profile
from ucn_torch.solvers.core.ties import Ties

# Under fairness, a user's rate is a mean over entries that each move by themselves. Its whole
# concavity acts only on a move that they all make, so they are given this share of it.
_SHARED_CONCAVITY = 0.5


class Point(NamedTuple):
    """A precoder and what it achieves.

    Attributes:
        position: the precoder, a link vector.
        effective: the effective channel from stream t to user k (the paper's A), `[N, t, k]`.
        signal: `a_k`, `[N, K]`.
        interference: `r_k`, with the noise and what channel errors let through, `[N, K]`.
        rates: in nats, `[N, K]`.
        value: the objective in nats, `[N]`.
    """

    position: Tensor
    effective: Tensor
    signal: Tensor
    interference: Tensor
    rates: Tensor
    value: Tensor


class Prices(NamedTuple):
    """What a unit of received power is worth to each user in the objective, `[N, K]`.

    Attributes:
        interference: the loss if it is interference, `c_k`.
        signal: the gain if it is the user's own signal, `s_k`.
    """

    interference: Tensor
    signal: Tensor

    @staticmethod
    def at(point: Point, weights: Tensor) -> "Prices":
        """Return the prices of a sum rate with these weights."""
        signal = weights / (point.interference + point.signal)
        return Prices(signal * (point.signal / point.interference), signal)


class View(NamedTuple):
    """A point as one of a network of single-antenna users.

    Attributes:
        restore: turns a position in that network, and any effective channel, into a true point.
    """

    network: "Network"
    point: Point
    restore: Callable[[Tensor, Tensor | None], Point]


class Network:
    """N instances of single-antenna users, scaled so that every BS's limit and noise power is 1.

    Raw channels are near 1e-6, and their fourth powers would underflow in single precision.
    With samples, N counts the precoders: see `Ties`.

    Attributes:
        conj_channels: the scaled conjugate channels, the paper's u, `[N, B, K, M]`.
        serving: bool `[N, B, K]`; a BS with no power serves nobody.
        weights: `[N, K]`.
        amplitude: the root of each BS's limit in watts, `[N, B]`.
        streams: how many of the K users in a row are the streams of one.
        noise_levels: the noise that the first steps assume, each `[N, 1]`.
    """

    noise_levels: tuple[Tensor, ...] = ()

    def __init__(
        self,
        conj_channels: Tensor,
        serving: Tensor,
        weights: Tensor,
        amplitude: Tensor,
        objective: SumRate,
        errors: WhiteErrors | None,
        limits: Limits,
        links: Links | None = None,
    ) -> None:
        self.conj_channels, self.serving, self.weights = conj_channels, serving, weights
        self.amplitude, self.objective, self.errors, self.limits = (
            amplitude,
            objective,
            errors,
            limits,
        )
        self.links = links or Links.of(conj_channels, serving, serving.shape[2] // weights.shape[1])
        self.streams = 1
        self._derived: dict[str, Any] = {}
        self._differentiable = torch.is_grad_enabled()

    @property
    def ties(self) -> Ties:
        return self.objective.ties

    def derived(self, name: str, make: Callable[[], Any]) -> Any:
        """Return something that follows from this network alone, made on first use."""
        if name not in self._derived:
            # The first user may need no gradient, where a later one does.
            with torch.set_grad_enabled(self._differentiable):
                self._derived[name] = make()
        return self._derived[name]

    def own_channels(self) -> Tensor:
        """Return each link's own conjugate channel, as a link vector."""
        return self.derived("own channels", lambda: self.links.pack(self.conj_channels))

    def profile(self) -> Profile:
        def make() -> Profile:
            profile = Profile.of(self.links, self.own_channels(), self.serving, self.weights)
            return Profile(*map(self.ties.steady, profile))

        return self.derived("profile", make)

    def instances(self, index: Tensor) -> "Network":
        """Return the instances listed in `index`, which may repeat; with samples, whole ones."""
        errors, limits = self.errors, self.limits
        if errors is not None:
            errors = type(errors)(errors.values[index])
        if isinstance(limits, AntennaLimits):
            limits = AntennaLimits(limits.caps[index], limits.ties)
        fields = self.conj_channels, self.serving, self.weights, self.amplitude
        channels, serving, weights, amplitude = (field[index] for field in fields)
        return type(self)(channels, serving, weights, amplitude, self.objective, errors, limits)

    def without(self, users: Tensor) -> "Network":
        """Take channel and weight from the users of bool `[N, K]`. Link vectors carry over."""
        batch, stations, _, antennas = self.conj_channels.shape
        by_user = self.conj_channels.view(batch, stations, users.shape[1], -1, antennas)
        channels = by_user.masked_fill(users[:, None, :, None, None], 0).flatten(2, 3)
        rest = (
            self.amplitude,
            self.objective,
            self.errors,
            self.limits,
            self.links.through(channels),
        )
        return type(self)(channels, self.serving, self.weights * ~users, *rest)

    def reweighted(self, weights: Tensor) -> "Network":
        fields = self.amplitude, self.objective, self.errors, self.limits, self.links
        network = type(self)(self.conj_channels, self.serving, weights, *fields)
        network.streams = self.streams
        return network

    def single_antenna(self) -> "Network":
        """Return the network of single-antenna users on which starts are made."""
        return self

    @property
    def receive_antennas(self) -> int:
        """The antennas of each user, R."""
        return self.conj_channels.shape[2] // self.weights.shape[1]

    def eigenmodes(self) -> Tensor:
        """Return the channels along each user's R eigenmodes, strongest first, `[N, B, K R, M]`."""
        return self.conj_channels

    def on_modes(self, modes: Tensor) -> "Network":
        """Return `single_antenna()` with each stream on its eigenmode in `modes`, `[N, K, D]`."""
        return self

    def annealed(self, log_noise: Tensor | None) -> "Network":
        """Return a network whose `view` in each step assumes this noise, `[N, steps]`."""
        if log_noise is None:
            return self
        network = copy(self)
        network.noise_levels = log_noise.exp().split(1, 1)
        return network

    def view(self, point: Point, step: int | None = None) -> View:
        """Return single-antenna users with the same objective and gradient at `point`.

        Given a `step`, users with several antennas have that step's `noise_levels`.
        """
        return View(self, point, self.point)

    def to_position(self, precoder: Tensor) -> Tensor:
        """Turn a precoder `[N, B, K, M]` in root watts into a link vector."""
        per_amplitude = (self.amplitude > 0) / torch.where(self.amplitude > 0, self.amplitude, 1.0)
        return self.links.scale(self.links.pack(precoder), per_amplitude)

    def to_precoder(self, position: Tensor) -> Tensor:
        """Turn a link vector into a precoder, trimming any rounding above a limit."""
        links = self.links
        return links.unpack(links.scale(self.limits.clip(links, position), self.amplitude))

    def within_limits(self, position: Tensor, full_power: bool) -> Tensor:
        """Scale down what passes a limit, or with `full_power` bring each BS to its limit."""
        return (self.limits.fill if full_power else self.limits.clip)(self.links, position)

    def point(self, position: Tensor, effective: Tensor | None = None) -> Point:
        """Evaluate a precoder; `effective` saves the product where it is known."""
        if effective is None:
            effective = self.links.effective_channel(position)
        signal, interference = received_powers(effective)
        interference = self.noise(position) + interference
        rates = torch.log1p(signal / interference)
        value = self.objective.value(self.weights, rates)
        return Point(position, effective, signal, interference, rates, value)

    def noise(self, position: Tensor) -> Tensor | float:
        """Return each user's noise, with what channel errors let through."""
        return 1.0 if self.errors is None else 1 + self.errors.leak(self.links, position)

    def to_receivers(self, values: Tensor) -> Tensor:
        """Give each receiver its user's entry of `[N, K]`. Only in a group are there several."""
        return values

    def receiver_weights(self, weights: Tensor) -> Tensor:
        """Share the weight of each user's rate, `[N, K]`, among its receivers."""
        return weights

    def per_user(self, point: Point) -> Point:
        """Return the point with one receiver for each user, which gets its group's mean powers."""
        return point

    def prices(self, point: Point) -> Prices:
        marginal = self.objective.marginal(self.weights, point.rates)
        return Prices.at(point, self.receiver_weights(marginal))

    def pull(self, point: Point, price: Tensor) -> Tensor:
        """Return `price` times the gain with which each receiver decodes its stream."""
        return own_amplitudes(point.effective) * price

    def cross_pull(self, point: Point, price: Tensor) -> Tensor | None:
        """The same, `[N, t, k]`, for the other streams that count as a receiver's signal."""
        return None

    def signal_terms(self, point: Point) -> SignalTerms:
        """Return what the price of each receiver's signal depends on."""
        marginal = self.receiver_weights(self.objective.marginal(self.weights, point.rates))
        concavity = self.to_receivers(self.objective.concavity(point.rates))
        return SignalTerms(marginal, point.interference, point.rates, concavity)

    def fixed_gradient(self, point: Point, price: Tensor, cross: Tensor | None) -> Tensor | None:
        """Return the gradient of channel errors and of a `cross_pull`: a sweep holds it fixed."""
        fixed = None if cross is None else -self.links.combine(cross)
        if self.errors is None:
            return fixed
        leak = self.penalty(price).gradient(self.links, point.position)
        return leak if fixed is None else leak + fixed

    def own_curvature(self, point: Point, signal_price: Tensor) -> Tensor | float:
        """Return the curvature that the objective adds along each user's own channel."""
        if self.objective.drops_users:
            return 0.0
        share = point.signal / (point.signal + point.interference)
        if self.ties.groups > 1 and not self.ties.hardening:
            share = _SHARED_CONCAVITY * share
        return signal_price * (share * self.to_receivers(self.objective.concavity(point.rates)))

    def penalty(self, price: Tensor) -> Penalty:
        """Return what channel errors cost each BS at the interference prices `[N, K]`."""
        if self.errors is None:
            return Penalty(torch.zeros_like(self.amplitude)[..., None])
        return self.errors.penalty(price)

    def typical_multiplier(self, price: Tensor) -> Tensor:
        """Return `[N, 1, 1]`: at a KKT point the multipliers sum to the interference prices."""
        profile = self.profile()
        typical = self.limits.mean(price.sum(1) / profile.stations + 1e-9 * profile.multiplier)
        return typical.clamp_min(TINY)[:, None, None]

    def gradient(self, point: Point) -> Tensor:
        """Return the paper's gradient on all links: half the real gradient of minus the value."""
        prices = self.prices(point)
        priced = point.effective * prices.interference[:, None]
        own_amplitudes(priced).copy_(own_amplitudes(point.effective) * -prices.signal)
        return self._with_errors(self.links.combine(priced), point.position, prices.interference)

    def _with_errors(self, gradient: Tensor, position: Tensor, price: Tensor) -> Tensor:
        if self.errors is None:
            return gradient
        return gradient + self.penalty(price).gradient(self.links, position)


def own_amplitudes(effective: Tensor) -> Tensor:
    """Return the effective channel from each stream to its own user, `[N, K]`."""
    return effective.diagonal(dim1=1, dim2=2)
