"""Learned factors for each user, BS and link, from small networks on their local quantities.

All users share one network, as do all BSs and all links, and a network's inputs are ratios or sums
over neighbours. So the factors follow any reordering, and the weights serve any network size.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, energy, inner, scale
from ucn_torch.solvers.core.exposure import gains_of
from ucn_torch.solvers.core.factors import UNCORRECTED, Factors
from ucn_torch.solvers.core.network import Network, Point, Prices
from ucn_torch.solvers.core.profile import TINY

# A factor stays within exp(+-_RANGE).
_RANGE = 4.0
# Inputs are near 1, and the networks see their logarithms within these bounds.
_INPUTS = (1e-4, 1e4)
# A stream with this share of the mean stream's worth is as good as off.
_FAINT = 1e-3
_PARTS = ("hidden", "output")
# Each perceptron's numbers of inputs and outputs.
_SIZES = {
    "start_users": (7, 2),
    "start_stations": (6, 1),
    "start_links": (6, 1),
    "step_users": (12, 3),
    "step_stations": (10, 1),
    "step_links": (7, 2),
    "step_messages": (16, 3),
}


class _Surroundings(NamedTuple):
    """What follows from the channels' strengths and the clusters alone.

    Attributes:
        shares: each BS's part of a user's gain from all BSs, `[N, B, K]`.
        served: the same, zero off the serving links.
        users, stations, links: inputs of the networks, along the last axis.
    """

    shares: Tensor
    served: Tensor
    users: Tensor
    stations: Tensor


class Sizes(NamedTuple):
    """The networks of one form of the mass.

    Attributes:
        form: what the names of their weights begin with.
        of_links: whether links have networks too.
        messages: whether users that interfere pass messages.
    """

    form: str
    of_links: bool = False
    messages: bool = False

    def names(self) -> list[str]:
        return [f"{self.form}_{name}_{part}" for name in self._networks() for part in _PARTS]

    def initial_weights(self, layers: int, width: int) -> dict[str, Tensor]:
        """Return weights that give factors of 1. The last row of each matrix is its bias."""
        weights, random = [], torch.Generator().manual_seed(0)
        for name in self._networks():
            count, (inputs, outputs) = 1 if name.startswith("start") else layers, _SIZES[name]
            hidden = torch.randn(count, inputs + 1, width, generator=random, device="cpu")
            output = torch.zeros(count, width + 1, outputs)
            weights += [hidden.to(output) * (2 / inputs**0.5), output]
        return dict(zip(self.names(), weights, strict=True))

    def _networks(self) -> list[str]:
        optional = {"links": self.of_links, "messages": self.messages}
        return [name for name in _SIZES if optional.get(name.split("_")[1], True)]


class NoCorrections:
    """What a form asks for in its start and steps, answered as in the fixed mode."""

    def of_start(self, network: Network) -> Factors:
        return UNCORRECTED

    def on_links(self, network: Network, start: Tensor) -> Tensor:
        """Share each BS's power anew among its links."""
        return start

    def of_step(
        self,
        network: Network,
        point: Point,
        prices: Prices,
        index: int,
        multipliers: Tensor | None = None,
    ) -> Factors:
        return UNCORRECTED


def corrections_in(weights: Mapping[str, Tensor] | None, sizes: Sizes) -> NoCorrections:
    """Return a form's networks, if a layer's `weights` hold them."""
    if weights is None or f"{sizes.form}_start_users_output" not in weights:
        return NoCorrections()
    messages = f"{sizes.form}_step_messages_output" in weights
    return Corrections(weights, sizes._replace(messages=messages))


class Corrections(NoCorrections):
    def __init__(self, weights: Mapping[str, Tensor], sizes: Sizes) -> None:
        self._weights, (self._form, self._of_links, self._messages) = weights, sizes

    def of_start(self, network: Network) -> Factors:
        around = _surroundings(network)
        price, signal = self._apply("start_users", 0, around.users)
        exposure = _per_station(around.shares, price * _relative(network.weights), network)
        inputs = torch.cat([around.stations, exposure[..., None]], 2)
        (multiplier,) = self._apply("start_stations", 0, inputs)
        return _tied(network, Factors(price=price, signal=signal, multiplier=multiplier))

    def on_links(self, network: Network, start: Tensor) -> Tensor:
        links, around = network.links, _surroundings(network)
        sent, own = energy(start), network.own_channels()
        gain = energy(own)
        reach = inner(start, own).square()
        inputs = (
            _ratio(reach, sent * gain) * 3,
            _ratio(sent, links.of_users(links.per_user(sent))) * 3,
            _of_links(network, around.shares) * 3,
            gain * 1e-3,
            links.of_users(around.users[..., 0]),
            links.spread(around.stations[..., 1]).expand_as(gain),
        )
        (amplitude,) = self._apply("start_links", 0, torch.stack(inputs, 2))
        return network.within_limits(scale(start, network.ties.steady(amplitude)), full_power=True)

    def of_step(
        self,
        network: Network,
        point: Point,
        prices: Prices,
        index: int,
        multipliers: Tensor | None = None,
    ) -> Factors:
        if network.ties.samples == 1:
            return self._of_step(network, point, prices, index, multipliers)
        # The networks see one receiver for each user, which stands for its group.
        prices = Prices(*(z.unflatten(1, (network.weights.shape[1], -1)).sum(2) for z in prices))
        point = network.per_user(point)
        factors = _tied(
            network, self._of_step(network.single_antenna(), point, prices, index, multipliers)
        )
        of_users = {name: getattr(factors, name) for name in ("price", "signal", "own")}
        return factors._replace(**{name: network.to_receivers(z) for name, z in of_users.items()})

    def _of_step(
        self, network: Network, point: Point, prices: Prices, index: int, multipliers: Tensor | None
    ) -> Factors:
        links, around = network.links, _surroundings(network)
        sent = energy(point.position)
        of_user, used = links.per_user(sent), links.total(sent)
        shares = _ratio(sent, links.of_users(of_user))
        price = _relative(prices.interference)
        inputs: tuple[Tensor, ...] = (
            point.signal / point.interference / 30,
            point.interference / 2,
            price,
            _relative(of_user),
            links.per_user(shares * links.spread(used)),
        )
        users = torch.cat([around.users, torch.stack(inputs, 2)], 2)
        on_price, on_signal, on_own = self._apply("step_users", index, users)
        if self._messages:
            inputs = (
                _exchange(point, prices, on_price, on_signal),
                users[..., :1],
                users[..., 10:11],
            )
            again = self._apply("step_messages", index, torch.cat(inputs, 2))
            on_price, on_signal, on_own = map(torch.mul, (on_price, on_signal, on_own), again)
        price = price * on_price
        demand = links.total(shares * links.of_users(price))
        inputs = (
            used,
            _relative(demand),
            _relative(links.total(sent * links.of_users(on_signal))),
            _per_station(around.shares, price, network),
            torch.ones_like(used) if multipliers is None else _relative(multipliers.sum(2)),
        )
        stations = torch.cat([around.stations, torch.stack(inputs, 2)], 2)
        (on_multiplier,) = self._apply("step_stations", index, stations)
        factors = Factors(on_price, on_signal, on_own, on_multiplier)
        if not self._of_links:
            return factors
        # Slices, since a list of indices would be copied to the device in each layer.
        of_links = links.of_users(torch.cat([users[..., :1], users[..., 7:10]], 2))
        inputs = (
            shares * 3,
            _of_links(network, around.shares) * 3,
            links.spread(stations[..., 6]).expand_as(sent),
        )
        step, pull = self._apply(
            "step_links", index, torch.cat([of_links, torch.stack(inputs, 2)], 2)
        )
        return factors._replace(step=step, pull=pull)

    def _apply(self, name: str, index: int, inputs: Tensor) -> tuple[Tensor, ...]:
        hidden, output = (
            self._weights[f"{self._form}_{name}_{part}"][index].to(inputs) for part in _PARTS
        )
        rows = inputs.flatten(0, 1).clamp(*_INPUTS).log()
        units = torch.addmm(hidden[-1], rows, hidden[:-1], alpha=0.25).tanh()
        values = torch.addmm(output[-1], units, output[:-1], alpha=0.25 / _RANGE, beta=1 / _RANGE)
        return (_RANGE * values.tanh()).exp().unflatten(0, inputs.shape[:2]).unbind(2)


def _exchange(point: Point, prices: Prices, on_price: Tensor, on_signal: Tensor) -> Tensor:
    """One round of messages between users that interfere, giving 14 inputs for each user.

    A message holds a user's SINR, what its stream costs the others over what it gains, and its two
    factors so far. A user gets the geometric mean of those from its interferers, by the power that
    it receives from each, and of those from its victims, by what its stream costs each.
    """
    users = torch.arange(point.signal.shape[1], device=point.signal.device)
    leaks = abs_squared(point.effective) * (users[:, None] != users)
    costs = leaks * prices.interference[:, None]
    worth = prices.signal * point.signal
    floor = _FAINT * worth.mean(1, keepdim=True) + TINY
    cost = costs.sum(2) + floor
    own = torch.stack(
        [point.signal / point.interference / 30, cost / (worth + floor), on_price, on_signal], 2
    )
    messages = own.clamp(*_INPUTS).log()
    # Shares of a user's interference and noise by source, and of a stream's cost by victim.
    sources, victims = leaks.mT / point.interference[..., None], costs / cost[..., None]
    strongest = torch.stack([sources.square().sum(2), victims.square().sum(2)], 2)
    return torch.cat([own, (sources @ messages).exp(), (victims @ messages).exp(), strongest], 2)


def _tied(network: Network, factors: Factors) -> Factors:
    """Entries that share a limit or a mean gain must agree, so they take the mean factors."""
    if not (network.limits.is_shared or network.ties.hardening):
        return factors
    return Factors(*(None if factor is None else network.ties.mean(factor) for factor in factors))


def _surroundings(network: Network) -> _Surroundings:
    return network.derived("surroundings", lambda: _survey(network))


def _survey(network: Network) -> _Surroundings:
    antennas = network.conj_channels.shape[3]
    gains = gains_of(network)
    serving, snr = network.serving.to(gains.dtype), network.profile().snr
    shares = _ratio(gains, gains.sum(1, keepdim=True))
    served = shares * serving
    load = served.sum(2) * (10 / antennas)
    outside = shares - served
    users = (
        snr * 1e-3,
        outside.sum(1) * 30,
        shares.square().sum(1) * 2,
        (served * load[..., None]).sum(1),
        serving.sum(1) * (antennas / 100),
        _relative(network.weights),
        _relative(snr.log1p()),
    )
    stations = (
        serving.sum(2) * (2 / antennas),
        load,
        outside.sum(2) * (300 / antennas),
        (served * snr.log1p()[:, None]).sum(2) / (7 * served.sum(2) + TINY),
        (served * snr.add(1).reciprocal()[:, None]).sum(2) * (3000 / antennas),
    )
    return _Surroundings(shares, served, torch.stack(users, 2), torch.stack(stations, 2))


def _per_station(shares: Tensor, values: Tensor, network: Network) -> Tensor:
    return _relative((shares * values[:, None]).sum(2))


def _of_links(network: Network, dense: Tensor) -> Tensor:
    links = network.links
    return dense.flatten().index_select(0, links.dense_rows()).view(links.users.shape)


def _relative(values: Tensor) -> Tensor:
    return _ratio(values, values.mean(1, keepdim=True))


def _ratio(part: Tensor, whole: Tensor) -> Tensor:
    return part / (whole + TINY)
