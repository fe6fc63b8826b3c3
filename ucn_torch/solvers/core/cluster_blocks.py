"""Each user's quadratic problem over all antennas of its cluster, solved for all users at once.

User t's precoder x minimises

    sum_{k != t} price_k |x u_k^H|^2 + own_t |x u_t^H|^2 - 2 Re conj(pull_t) x u_t^H + x D x^H

where u_k is user k's conjugate channel over t's cluster, and D a penalty on each BS. With many
small arrays, nulls are made between BSs, and only such a block sees them. The classes differ in
the algebra alone, and `cluster_blocks` picks the cheapest.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.memory import require_memory
from ucn_torch._support.tensors import (
    abs_squared,
    as_pairs,
    energy,
    from_pairs,
    inner,
    inverse_sqrt,
    safe_divide,
    scale,
)
from ucn_torch.solvers.core.costs import affordable_clusters
from ucn_torch.solvers.core.csi_error import Penalty
from ucn_torch.solvers.core.limits import AntennaLimits
from ucn_torch.solvers.core.network import Network, Point, own_amplitudes
from ucn_torch.solvers.core.products import (
    antenna_gram,
    divide,
    hermitian_inverse,
    regularised_cholesky,
    user_gram,
)
from ucn_torch.solvers.core.profile import TINY

# Prices stay above this share of the largest, since user space divides by them.
_LEAST_PRICE = 1e-12
# From this many antennas, a Gram matrix for each BS is cheaper than a product in each round.
_GRAMS_FROM = 8


class Quadratic(NamedTuple):
    """The coefficients above, each `[N, K]`."""

    price: Tensor
    own: Tensor
    pull: Tensor


class Minimiser(NamedTuple):
    """The loads of the limits, and the link vector, which may cost more and is made on request."""

    loads: Tensor
    position: Callable[[], Tensor]


Minimise = Callable[[Penalty], Minimiser]


class ClusterBlocks(Protocol):
    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        """Do the work that all penalties share. A point `near` the result may lessen rounding."""


def cluster_blocks(network: Network) -> ClusterBlocks:
    return network.derived("cluster blocks", lambda: _cheapest(network))


def cooperates_fully(network: Network) -> Tensor:
    """Return bool `[N]`: every BS that has power serves every user."""
    return (network.serving.all(2) == (network.amplitude > 0)).all(1)


def _cheapest(network: Network) -> ClusterBlocks:
    batch, stations, users, antennas = network.conj_channels.shape
    # A traced program cannot see the clusters. At some sizes, only full cooperation comes here.
    size, shared = stations, affordable_clusters(stations, users, antennas) == (1, False)
    if has_values(network.serving):
        largest = network.serving.sum(1).amax().clamp_min(1)
        size, shared = torch.stack([largest, cooperates_fully(network).all()]).tolist()
    in_antenna_space = size * antennas <= users
    if shared:
        return (SharedAntennaSpace if in_antenna_space else SharedUserSpace)(network)
    entries = 4 * batch * users**2 * min(size * antennas, 2 * users)
    require_memory(entries * network.conj_channels.itemsize, f"solving {batch} x {users} clusters")
    return AntennaSpace(network, size) if size * antennas <= 1.5 * users else UserSpace(network)


class AntennaSpace:
    """A matrix of antennas by antennas for each user. Smaller clusters are padded to `size`."""

    def __init__(self, network: Network, size: int) -> None:
        self._network, links = network, network.links
        batch, stations, users, _ = network.conj_channels.shape
        by_user = network.serving.mT.to(torch.uint8)
        served, members = by_user.sort(dim=2, descending=True, stable=True)
        instance = torch.arange(batch, device=members.device)[:, None, None]
        self._served = served[..., :size].to(network.weights.dtype)
        self._members = (members[..., :size] + stations * instance).flatten()
        # The channels from each user's cluster to all users, [N, t, antennas, k].
        transposed = network.conj_channels.mT.flatten(0, 1).contiguous()
        self._channels = scale(self._of_members(transposed), self._served).flatten(2, 3)
        # Where each slot lies among the users' members; spare slots point anywhere.
        rank = (network.serving.cumsum(1) - 1).clamp_min(0).flatten()[links.dense_rows()]
        self._slots = (links.users + users * instance[..., 0]).flatten() * size + rank
        self._of_slots = torch.zeros_like(self._members).scatter_reduce(
            0,
            self._slots,
            torch.arange(len(rank), device=rank.device) * (links.active.flatten() > 0),
            "amax",
        )

    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        weights = _weights(self._network, quadratic)
        gram = ((self._channels * weights[:, :, None]) @ self._channels.mH).mT
        # Written as a move from a point, the lift against rounding shifts no fixed point.
        priced = -quadratic.pull.diag_embed()
        origin = torch.zeros_like(gram[..., 0]).unflatten(2, (self._served.shape[2], -1))
        if near is not None:
            priced = torch.addcmul(priced, near.effective, weights)
            origin = near.position.flatten(0, 1).index_select(0, self._of_slots)
            origin = scale(origin.unflatten(0, self._served.shape), self._served)
        gradient = (self._channels @ priced[..., None]).view(origin.shape)
        return lambda penalty: self._minimise(gram, gradient, origin, penalty)

    def _minimise(
        self, gram: Tensor, gradient: Tensor, origin: Tensor, penalty: Penalty
    ) -> Minimiser:
        network, matrix = self._network, gram.clone()
        diagonal = self._of_members(penalty.diagonal.flatten(0, 1))
        gradient = torch.addcmul(gradient, origin, diagonal)
        if penalty.matrix is not None:
            blocks = self._of_members(penalty.matrix.flatten(0, 1))
            gradient = gradient + (origin[..., None, :] @ blocks)[..., 0, :]
            by_member = matrix.unflatten(3, origin.shape[2:]).unflatten(2, origin.shape[2:])
            by_member.diagonal(dim1=2, dim2=4).add_(blocks.movedim(2, 4))
        factor = regularised_cholesky(matrix, diagonal.expand(origin.shape).flatten(2))
        result = origin - divide(gradient.flatten(2)[:, :, None], factor).reshape(origin.shape)

        def position() -> Tensor:
            slots = result.flatten(0, 2).index_select(0, self._slots)
            return network.links.without_spares(slots.unflatten(0, network.links.users.shape))

        sent = abs_squared(result).flatten(0, 2)
        total = sent.new_zeros(network.amplitude.numel(), sent.shape[1])
        total = total.index_add(0, self._members, sent).unflatten(0, network.amplitude.shape)
        return Minimiser(network.limits.loads_of(total), position)

    def _of_members(self, values: Tensor) -> Tensor:
        """Turn `[N B, ...]` into `[N, K, size, ...]`."""
        return values.index_select(0, self._members).unflatten(0, self._served.shape)


class UserSpace:
    """A matrix of users by users for each user, by the push-through identity."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._clusters = network.serving.mT.to(network.weights.dtype)
        self._grams = as_pairs(user_gram(network.conj_channels).mT).flatten(2)

    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        network, links, users = self._network, self._network.links, self._clusters.shape[1]
        inverse_weights = _floored(_weights(network, quadratic)).reciprocal()
        own = inverse_weights.diagonal(dim1=1, dim2=2)
        target = (quadratic.pull * own).diag_embed()[:, :, None]

        def minimise(penalty: Penalty) -> Minimiser:
            if _is_scalar(penalty):
                gram = (self._clusters / penalty.diagonal.mT) @ self._grams
            else:
                divided = _divided(network.conj_channels, penalty)
                gram = self._clusters @ as_pairs(network.conj_channels.conj() @ divided.mT).flatten(
                    2
                )
            gram = from_pairs(gram.unflatten(2, (users, -1))).mT
            mixing = divide(target, regularised_cholesky(gram, inverse_weights))[:, :, 0]
            position = _over_penalty(network, links.combine(mixing), penalty)
            return Minimiser(network.limits.loads(links, position), lambda: position)

        return minimise


class SharedUserSpace:
    """Under full cooperation, one matrix of users by users, with a rank-one change for each."""

    def __init__(self, network: Network) -> None:
        self._network, self._grams = network, None
        has_scalar_limits = not isinstance(network.limits, AntennaLimits)
        if network.conj_channels.shape[3] >= _GRAMS_FROM and has_scalar_limits:
            self._grams = as_pairs(user_gram(network.conj_channels).mT).flatten(2)

    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        network, links, users = self._network, self._network.links, quadratic.pull.shape[1]
        price = _floored(quadratic.price)

        def minimise(penalty: Penalty) -> Minimiser:
            if self._grams is None or not _is_scalar(penalty):
                channels = network.conj_channels
                rows = (
                    z.transpose(1, 2).flatten(2) for z in (_divided(channels, penalty), channels)
                )
                mixing = _mixing(next(rows) @ next(rows).mH, price, quadratic)
                position = _over_penalty(network, links.combine(mixing), penalty)
                return Minimiser(network.limits.loads(links, position), lambda: position)
            # A BS's power follows from its Gram matrix, so no antenna is touched in a round.
            inverse = penalty.diagonal.reciprocal()
            gram = from_pairs((inverse.mT @ self._grams).view(-1, users, 2 * users)).mT
            mixing = _mixing(gram, price, quadratic)
            overlap = as_pairs(mixing.mT @ mixing.conj()).flatten(1)
            loads = (self._grams @ overlap[..., None]) * inverse * inverse
            return Minimiser(loads, lambda: links.scale(links.combine(mixing), inverse))

        return minimise


class SharedAntennaSpace:
    """Under full cooperation with more users than antennas, one matrix of antennas by antennas.

    A user's own weight changes only the length of its precoder, which a line search then finds.
    """

    def __init__(self, network: Network) -> None:
        self._network, self._stacked = network, network.conj_channels.transpose(1, 2).flatten(2)

    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        network, links, stacked = self._network, self._network.links, self._stacked
        gram, weights = antenna_gram(stacked, quadratic.price), _weights(network, quadratic, 1)
        shape = network.conj_channels.shape[1::2]

        def minimise(penalty: Penalty) -> Minimiser:
            matrix = gram.clone()
            if penalty.matrix is not None:
                blocks = matrix.unflatten(2, shape).unflatten(1, shape).diagonal(dim1=1, dim2=3)
                blocks.add_(penalty.matrix.movedim(1, 3))
            factor = regularised_cholesky(matrix, penalty.diagonal.expand(-1, *shape).flatten(1))
            direction = divide(stacked, factor)
            direction = scale(direction, inverse_sqrt(energy(direction)))
            effective = direction @ stacked.mH
            direction = links.pack(direction.unflatten(2, shape).transpose(1, 2))
            cost = links.per_user(inner(direction, penalty.gradient(links, direction)))
            cost = cost + (abs_squared(effective) * weights).sum(2)
            length = safe_divide(quadratic.pull * own_amplitudes(effective).conj(), cost)
            position = direction * links.of_users(length)[..., None]
            return Minimiser(network.limits.loads(links, position), lambda: position)

        return minimise


def _weights(network: Network, quadratic: Quadratic, streams: int | None = None) -> Tensor:
    """Return the weight of what user k hears of stream t, `[N, t, k]`."""
    streams = streams or network.streams
    user = torch.arange(quadratic.own.shape[1], device=quadratic.own.device) // streams
    return torch.where(user[:, None] == user, quadratic.own[:, None], quadratic.price[:, None])


def _floored(prices: Tensor) -> Tensor:
    return torch.maximum(prices, _LEAST_PRICE * prices.amax(-1, keepdim=True) + TINY**1.2)


def _is_scalar(penalty: Penalty) -> bool:
    return penalty.matrix is None and penalty.diagonal.shape[2] == 1


def _divided(rows: Tensor, penalty: Penalty) -> Tensor:
    """Return `rows D^-1` for `[N, B, K, M]`."""
    if penalty.matrix is None:
        return rows * penalty.diagonal.reciprocal()[:, :, None]
    return divide(rows, regularised_cholesky(penalty.matrix.clone(), penalty.diagonal))


def _over_penalty(network: Network, vector: Tensor, penalty: Penalty) -> Tensor:
    """The same for a link vector."""
    links = network.links
    if penalty.matrix is None:
        return links.scale(vector, penalty.diagonal.reciprocal())
    return links.pack(_divided(links.unpack(vector), penalty))


def _mixing(gram: Tensor, price: Tensor, quadratic: Quadratic) -> Tensor:
    """Return Y, with which the precoders are `Y U D^-1`, by the Sherman-Morrison formula."""
    inverse = hermitian_inverse(gram.clone(), price.reciprocal())
    diagonal = inverse.diagonal(dim1=1, dim2=2).real
    # Two forms of c_t u_t M^-1 u_t^H: the first cancels for weak users, the second for strong.
    reach = torch.where(diagonal < 0.5 * price, 1 - diagonal / price, inner(inverse, gram))
    return inverse * (quadratic.pull / (diagonal + quadratic.own * reach.clamp_min(0)))[..., None]
