"""What a link is worth, by the quadratic model of the objective that the curvature mass uses.

Near a solution, moving stream t's precoder by d costs `2 Re g d^H + d M_t d^H`, with the gradient g
and `M_t = sum_k price_k u_k^H u_k + D`. A new link l then gains `g_l M_ll^-1 g_l^H`, and dropping a
link loses `x_l M_ll x_l^H`. Small arrays make their nulls together, so there the cluster's other
links must be allowed to adapt: the Schur complement then stands in for `M_ll`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import energy, inner, safe_divide, scale
from ucn_torch.solvers.baselines.partial_mmse import listed
from ucn_torch.solvers.core.csi_error import Penalty
from ucn_torch.solvers.core.exposure import exposed_gram
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import (
    hermitian_inverse,
    regularised_cholesky,
    user_gram,
    whiten,
)
from ucn_torch.solvers.core.starts import mrt
from ucn_torch.solvers.symplectic.link_mass import own_rows

# A BS's power is priced at these shares of its own multiplier and of the typical one. At its own
# alone, all users would turn to a BS that has power to spare.
_OWN_MULTIPLIER, _TYPICAL_MULTIPLIER = 0.5, 0.6
# The amplitude, over a BS's limit, below which a stream counts as switched off.
_FAINT = 1e-4


class Model(NamedTuple):
    """The model at a precoder, on a network that holds all the links that may be chosen.

    Attributes:
        network: of single-antenna users, one for each of the T streams.
        position, gradient: link vectors. The gradient includes the price of power.
        price, own: the curvature at each receiver, for other users' streams and for its own.
        multiplier: the price of each BS's power, `[N, B]`.
        penalty: D, with that price and what channel errors cost.
    """

    network: Network
    position: Tensor
    gradient: Tensor
    price: Tensor
    own: Tensor
    multiplier: Tensor
    penalty: Penalty

    @staticmethod
    def at(whole: Network, position: Tensor, serving: Tensor) -> "Model":
        """Return the model at a `position` that is zero off the links of `serving`."""
        network, point, _ = whole.view(whole.point(without_silence(whole, position, serving)))
        links, position, gradient = network.links, point.position, network.gradient(point)
        price, signal = network.prices(point)
        own = torch.minimum(price, signal) + network.own_curvature(point, signal)
        if network.ties.hardening:
            # A change of the gain on one sample counts as interference.
            own = torch.maximum(own, price)
        pull = safe_divide(-links.inner(position, gradient), links.inner(position, position))
        typical = network.typical_multiplier(price)[:, 0]
        multiplier = _OWN_MULTIPLIER * pull.clamp_min(0) + _TYPICAL_MULTIPLIER * typical
        # In units of the typical multiplier, products stay in range at any SNR and weights.
        unit = network.ties.mean(typical)
        gradient = scale(gradient + links.scale(position, multiplier), 1 / unit)
        price, own, multiplier = price / unit, own / unit, multiplier / unit
        penalty = network.penalty(price).plus(multiplier[..., None])
        return Model(network, position, gradient, price, own, multiplier, penalty)


def without_silence(network: Network, position: Tensor, serving: Tensor) -> Tensor:
    """Let the streams that are switched off send faintly: at zero, all their links look alike."""
    links = network.links
    silent = links.user_power(position) < _FAINT**2
    if not silent.any():
        return position
    faint = links.pack((_FAINT * (serving & silent[:, None]))[..., None].to(network.weights.dtype))
    return position + mrt(network.single_antenna()) * faint


def values_apart(model: Model) -> tuple[Tensor, Tensor]:
    """Return each link's gain if added and loss if dropped, `[N, B, T]`, where no other adapts."""
    network, links, position = model.network, model.network.links, model.position
    gram = model.penalty.added_to(exposed_gram(network, model.price[:, None]))
    # That matrix has the full price at a link's own receivers. These rows take the excess off.
    excess = links.of_receivers((model.price - model.own).clamp_min(0))
    own = scale(own_rows(network), excess.sqrt())
    relief = energy((own * position[:, :, None].conj()).sum(3))
    loss = inner(links.times(position, gram), position) - relief

    factor = regularised_cholesky(gram, 0.0)
    gradient = links.whitened(model.gradient, factor)
    own = links.whitened(own.flatten(1, 2), factor).view(own.shape)
    overlap = (gradient[:, :, None] * own.conj()).sum(3)[:, :, None]
    gain = energy(gradient) + energy(whiten(overlap, regularised_cholesky(-user_gram(own), 1.0)), 2)
    values = links.unpack(torch.stack([gain, loss], 2))
    return values[..., 0], values[..., 1]


class _Clusters(NamedTuple):
    """Some links of each stream, padded to one count S. Each field is `[N, T, S, ...]`.

    Attributes:
        channels: to all receivers, `[N, T, S, M, R]`, so that their Gram matrix is M_t less D.
        penalty: `[N, T, S, M, M]`.
    """

    members: Tensor
    is_member: Tensor
    channels: Tensor
    penalty: Tensor
    position: Tensor
    gradient: Tensor

    def matrix(self) -> Tensor:
        """Return M_t over all these links."""
        matrix, shape = user_gram(self.channels.flatten(2, 3)), self.position.shape[2:]
        _diagonal_blocks(matrix, shape).add_(self.penalty)
        return matrix

    def dense(self, values: Tensor, stations: int) -> Tensor:
        """Turn `[N, T, S]` into `[N, B, T]`."""
        dense = values.new_zeros(*values.shape[:2], stations)
        return dense.scatter_(2, self.members, values * self.is_member).mT


class JointValues:
    """The values of links whose clusters adapt. Masks and values are `[N, B, T]`."""

    def __init__(self, model: Model) -> None:
        network, links = model.network, model.network.links
        count, self._stations, receivers, antennas = network.conj_channels.shape
        self._channels = network.conj_channels.mH.contiguous().resolve_conj()
        self._position, self._gradient = links.unpack(model.position), links.unpack(model.gradient)
        blank = self._channels.new_zeros(count, self._stations, antennas, antennas)
        self._penalty = model.penalty.added_to(blank)
        stream, receiver = (
            torch.arange(size, device=blank.device) for size in (links.user_count, receivers)
        )
        users = links.user_count // network.streams
        is_own = stream[:, None] // network.streams == receiver // (receivers // users)
        self._roots = torch.where(is_own, model.own[:, None], model.price[:, None]).sqrt()

    def gains(self, serving: Tensor, candidates: Tensor) -> Tensor:
        """Return what each of the `candidates` would gain beside the links of `serving`."""
        old, new = self._clusters(serving), self._clusters(candidates)
        factor = regularised_cholesky(old.matrix(), 0.0)
        cross = new.channels.flatten(2, 3) @ old.channels.flatten(2, 3).mH
        cross = whiten(cross, factor)
        moved = whiten(old.gradient.flatten(2)[:, :, None], factor) @ cross.mH
        gradient = new.gradient - moved.view(new.gradient.shape)
        schur = user_gram(new.channels) - user_gram(cross.unflatten(2, gradient.shape[2:]))
        gain = energy(
            whiten(gradient[..., None, :], regularised_cholesky(schur + new.penalty, 0.0)), 2
        )
        return new.dense(gain, self._stations)

    def elimination(self, serving: Tensor) -> "Elimination":
        clusters = self._clusters(serving)
        inverse = hermitian_inverse(clusters.matrix(), 0.0).contiguous()
        move = (clusters.gradient.flatten(2)[:, :, None] @ inverse).view(clusters.position.shape)
        return Elimination(clusters, self._stations, inverse, clusters.position - move)

    def _clusters(self, mask: Tensor) -> _Clusters:
        members, is_member = listed(mask.mT)
        count, streams, _ = members.shape
        first = self._stations * torch.arange(count, device=mask.device)[:, None, None]
        stations = first + members
        links = stations * streams + torch.arange(streams, device=mask.device)[:, None]

        def take(values: Tensor, axes: int, index: Tensor) -> Tensor:
            return (
                values.flatten(0, axes - 1)
                .index_select(0, index.flatten())
                .unflatten(0, index.shape)
            )

        channels = take(self._channels, 2, stations)
        torch.view_as_real(channels).mul_(
            (self._roots[:, :, None] * is_member[..., None])[..., None, :, None]
        )
        position, gradient = (
            scale(take(vector, 3, links), is_member) for vector in (self._position, self._gradient)
        )
        penalty = take(self._penalty, 2, stations)
        return _Clusters(members, is_member, channels, penalty, position, gradient)


class Elimination:
    """Clusters at the model's minimum `position`, with the `inverse` of M_t over their links."""

    def __init__(
        self, clusters: _Clusters, stations: int, inverse: Tensor, position: Tensor
    ) -> None:
        self._clusters, self._stations = clusters, stations
        self._inverse, self._position = inverse, position
        # A link that has been dropped has a block of zeros, up to rounding.
        blocks = _diagonal_blocks(inverse, position.shape[2:])
        self._factors = regularised_cholesky(blocks.clone(), 0.0)
        self._white = whiten(position[..., None, :], self._factors)

    def losses(self) -> Tensor:
        """Return what dropping each link would lose, `[N, B, T]`."""
        return self._clusters.dense(energy(self._white, 2).nan_to_num(0.0, 0.0), self._stations)

    def without(self, links: Tensor) -> "Elimination":
        """Drop the links of a mask `[N, B, T]`, at most one of each stream."""
        clusters, shape = self._clusters, self._position.shape
        drops, place = (links.mT.gather(2, clusters.members) & clusters.is_member).max(2)
        index = torch.arange(place.numel(), device=place.device).view_as(place) * shape[2] + place
        fields = self._factors, self._white, self._inverse.unflatten(2, shape[2:])
        factor, white, rows = (field.flatten(0, 2)[index] for field in fields)
        stays = ~drops[..., None, None]
        columns = whiten(rows.mH, factor).masked_fill(stays, 0)
        position = self._position - (white.masked_fill(stays, 0) @ columns.mH).view(shape)
        return Elimination(clusters, self._stations, self._inverse - columns @ columns.mH, position)


def _diagonal_blocks(matrix: Tensor, shape: torch.Size) -> Tensor:
    """View the diagonal blocks of `[N, T, S M, S M]` as `[N, T, S, M, M]`; `shape` is `[S, M]`."""
    return matrix.unflatten(3, shape).unflatten(2, shape).diagonal(dim1=2, dim2=4).movedim(4, 2)
