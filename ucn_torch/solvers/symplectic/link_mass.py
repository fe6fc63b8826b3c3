"""The curvature mass with one block for each link. BSs move in turn.

    M_lt = sum_k c_k u_k^H u_k + lambda_l I - max(c_t - 0.4 s_t, 0) u_t^H u_t

The first two terms are factorised now and then. The last is applied by the Sherman-Morrison
formula, between the two triangular solves: an explicit inverse is unstable in float32.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import link_gains, scale
from ucn_torch.solvers.core.exposure import exposed_gram, gains_of
from ucn_torch.solvers.core.factors import UNCORRECTED, Factors, times
from ucn_torch.solvers.core.network import Network, Point, Prices
from ucn_torch.solvers.core.products import regularised_cholesky
from ucn_torch.solvers.core.profile import FEATURES, TINY
from ucn_torch.solvers.core.sampled import HardenedNetwork
from ucn_torch.solvers.core.starts import Shaping, local_rzf
from ucn_torch.solvers.core.station_links import StationLinks
from ucn_torch.solvers.symplectic.constraint import Bounds
from ucn_torch.solvers.symplectic.corrections import Sizes
from ucn_torch.solvers.symplectic.look_ahead import Kicked, LookAhead
from ucn_torch.solvers.symplectic.mass import SHAPING_SHAPE, Dynamics, Mass, constant_dynamics
from ucn_torch.solvers.symplectic.station_sweep import Forces, LinkBlocks, constrained_sweep

_START = Shaping(regulariser=1.0, protection=-0.3, power=0.9)
# Users with several antennas turn away from interference, so deep first nulls would be wasted.
_STREAMS_START = _START._replace(regulariser=5.0)
# Where a price has outgrown the factorised one by more, the full gradient would overshoot.
_PRICE_GROWTH = 1.4
# A user is expected to reach an SINR of its SNR over the first number, up to the second.
_SNR_PER_SINR, _HIGHEST_EXPECTED_SINR = 500, 15


class Constants(NamedTuple):
    """The constants of one step, each a number or `[N, 1]`.

    Attributes:
        multiplier: a factor on the BS's own power multiplier.
        floor: the share of the mean multiplier that is added to it.
        regulariser: the share of a typical multiplier that is added too. Far from the optimum,
            interference hides how much power is worth, and the other two are too small.
        own: a factor on the curvature along a user's own channel.
        expected_sinr: a factor on the least SINR at which a strong user is priced. Priced by a
            poor start, it would be flooded with interference and switched off for good.
    """

    multiplier: Tensor | float
    floor: Tensor | float
    regulariser: Tensor | float
    own: Tensor | float
    expected_sinr: Tensor | float


class _Factors(NamedTuple):
    """The part of the mass that a BS's links share, over its multiplier to stay in range.

    Attributes:
        network: whose channels were factorised.
        cholesky: each BS's factor, `[N, B, M, M]`.
        own: the whitened channels of the links to their own receivers, `[N, L, g, M]`.
        own_gram: their Gram matrices, `[N, L, g, g]`.
        per_multiplier: `[N, B]`.
        price: the interference prices that were factorised, `[N, K]`.
    """

    network: Network
    cholesky: Tensor
    own: Tensor
    own_gram: Tensor
    per_multiplier: Tensor
    price: Tensor


class Step(NamedTuple):
    """What the turns of one sweep need.

    Attributes:
        prices: those of the gradient.
        excess: from `own_excess`.
        lengths: of each link's kick, `[N, L]`.
    """

    factors: _Factors
    prices: Prices
    corrected: Factors
    excess: Tensor
    lengths: Tensor


class _Memory(NamedTuple):
    """What a sweep leaves: its factors, and each BS's `<x, G>` in its turn, `[N, B]`."""

    factors: _Factors
    radial: Tensor


class LinkMass(Mass):
    # The rate peaks sharply near a Newton step, so one learning rate suits all values.
    step_sensitivity = 0.25
    correction_sizes = Sizes("link", of_links=True)

    @classmethod
    def learned_shapes(cls, layers: int) -> dict[str, tuple[int, ...]]:
        constants = {"curvature": (layers, len(Constants._fields), FEATURES)}
        return super().learned_shapes(layers) | SHAPING_SHAPE | constants

    def start(self, network: Network) -> Tensor:
        # Per-link blocks undo a joint start's cancellations between BSs only slowly.
        default = _START if network.streams == 1 else _STREAMS_START
        shaping, corrections = self.shaping(default, network), self.corrections
        return corrections.on_links(
            network, local_rzf(network, shaping, corrections.of_start(network))
        )

    def default_dynamics(self, network: Network, start: Tensor) -> Dynamics:
        return constant_dynamics(network, step_size=1.14, damping=0.24)

    def stepper(self, network: Network, start: Tensor) -> LookAhead:
        learned = self.learned("curvature", network)
        factors = None if learned is None else learned.exp()
        return LookAhead(network, self.schedule(network, start), partial(self._kick, factors))

    def constants(self, factors: Tensor | None, index: int) -> Constants:
        opening = 0.0 if self.settings.warm else 1.0
        default = Constants(0.87, 0.22, opening * 1.1 * 0.7**index, 0.4, opening * 0.6**index)
        if factors is None:
            return default
        pairs = zip(default, factors[:, index].split(1, 1), strict=True)
        return Constants(*(value * factor for value, factor in pairs))

    def _refreshes(self, index: int) -> bool:
        """The curvature changes fast at first. Learned values belong to the steps they met."""
        return index in (0, 1, 3) or (
            index > 3 and index % 4 == (3 if self.settings.adaptive else 2)
        )

    def _kick(
        self,
        learned: Tensor | None,
        network: Network,
        point: Point,
        kick: Tensor,
        memory: Any,
        index: int,
    ) -> Kicked:
        links, prices, constants = (
            network.links,
            network.prices(point),
            self.constants(learned, index),
        )
        corrected = self.corrections.of_step(network, point, prices, index)
        prices = corrected.on(prices)
        factors: _Factors | None
        factors, radial = memory or (None, links.inner(point.position, network.gradient(point)))
        if factors is None or factors.network is not network or self._refreshes(index):
            factors = _factorise(network, radial, prices, constants, corrected)
        price = torch.minimum(prices.interference, _PRICE_GROWTH * factors.price)
        excess = own_excess(network, point, prices, factors.price, constants, corrected)
        lengths = times(kick[:, None].expand_as(links.active), corrected.step)
        step = Step(factors, Prices(price, prices.signal), corrected, excess, lengths)
        position, effective, radial = self._sweep(network, point, step)
        return Kicked(position, effective, _Memory(factors, radial))

    def _sweep(self, network: Network, point: Point, step: Step) -> tuple[Tensor, Tensor, Tensor]:
        """Return the new position, its effective channel, and each BS's `<x, G>` in its turn."""
        links, factors = network.links, step.factors
        per_multiplier = links.spread(factors.per_multiplier)
        reliefs = relief(step.excess * per_multiplier[..., None], factors.own_gram)
        return constrained_sweep(
            network,
            point,
            _forces(network, point, step.prices, step.corrected),
            LinkBlocks(factors.cholesky, factors.own, reliefs),
            step.lengths * per_multiplier,
            self.settings.full_power,
            Bounds(),
        )


def station_gradients(
    network: Network, point: Point, prices: Prices, corrected: Factors = UNCORRECTED
) -> Callable[[int, StationLinks, Tensor], Tensor]:
    """Return a BS's gradient in its turn, from its number, its links and the effective channel."""
    mean_gain = network.mean_gain if isinstance(network, HardenedNetwork) else None
    return _forces(network, point, prices, corrected).by_station(network.links, mean_gain)


def _forces(network: Network, point: Point, prices: Prices, corrected: Factors) -> Forces:
    price, terms = prices.interference, network.signal_terms(point)
    terms = terms._replace(marginal=-times(terms.marginal, corrected.signal))
    of_links = network.links.of_receivers(torch.stack(terms, 2))
    if corrected.pull is not None:
        of_links = torch.cat([scale(of_links[..., :1], corrected.pull), of_links[..., 1:]], 3)
    fixed = network.fixed_gradient(point, price, network.cross_pull(point, price + prices.signal))
    return Forces(network.objective, price, of_links, fixed)


def own_excess(
    network: Network,
    point: Point,
    prices: Prices,
    factorised: Tensor,
    constants: Constants,
    corrected: Factors = UNCORRECTED,
) -> Tensor:
    """Return by how much the `factorised` prices overstate a link's own curvature, `[N, L, g]`."""
    excess = torch.relu(factorised - times(constants.own * prices.signal, corrected.own))
    return network.links.of_receivers(excess - network.own_curvature(point, prices.signal))


def own_rows(network: Network) -> Tensor:
    """Return each link's conjugate channels to its own receivers, `[N, L, g, M]`."""
    links, channels = network.links, network.conj_channels
    if channels.shape[2] == links.user_count or network.ties.hardening:
        return network.own_channels()[:, :, None]
    rows = links.pack(channels.unflatten(2, (links.user_count, -1)).flatten(3))
    return rows.unflatten(2, (-1, channels.shape[3]))


def own_gram(own: Tensor) -> Tensor:
    """Return the Gram matrices of whitened `own_rows`, `[N, L, g, g]`: real, if g is 1."""
    return link_gains(own)[..., None] if own.shape[2] == 1 else own @ own.mH


def relief(excess: Tensor, gram: Tensor) -> Tensor:
    """Return Woodbury's coefficients, which take `excess` off the channels of this `own_gram`."""
    least = 64 * torch.finfo(excess.dtype).eps
    if not gram.is_complex():
        share = excess[..., None] / (1 - excess[..., None] * gram).clamp_min(least)
        return torch.complex(share, torch.zeros_like(share))
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    rest = (1 + least) * identity - scale(gram, excess)
    return torch.linalg.solve_ex(rest, scale(identity.expand_as(gram), excess)).result


def expected_prices(network: Network, prices: Prices, constants: Constants) -> Tensor:
    sinr = (network.profile().snr / _SNR_PER_SINR).clamp_max(_HIGHEST_EXPECTED_SINR)
    return torch.maximum(
        prices.interference, prices.signal * network.to_receivers(constants.expected_sinr * sinr)
    )


def _factorise(
    network: Network, radial: Tensor, prices: Prices, constants: Constants, corrected: Factors
) -> _Factors:
    links, profile, price = network.links, network.profile(), prices.interference
    gains = gains_of(network)
    multiplier = (
        constants.multiplier * torch.relu(-network.limits.mean(radial))
        + constants.floor * network.typical_multiplier(price)[:, 0]
        + (constants.regulariser + 1e-6) * profile.multiplier[:, None]
        + 1e-7 * (price[:, None] * gains).sum(2)
    )
    multiplier = network.limits.mean(times(multiplier, corrected.multiplier))
    per_multiplier = multiplier.clamp_min(TINY).reciprocal()
    price = expected_prices(network, prices, constants)
    gram = exposed_gram(network, price[:, None] * per_multiplier[..., None])
    if network.errors is not None:
        network.penalty(price).times(per_multiplier).added_to(gram)
    cholesky = regularised_cholesky(gram, 1.0)
    rows = own_rows(network)
    own = links.whitened(rows.flatten(1, 2), cholesky).view(rows.shape)
    mass = cholesky, own, own_gram(own)
    return _Factors(network, *mass, per_multiplier, price)
