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
from ucn_torch.solvers.core.cluster_systems import Clusters, cluster_grams, cluster_systems
from ucn_torch.solvers.core.costs import affordable_clusters
from ucn_torch.solvers.core.csi_error import Penalty
from ucn_torch.solvers.core.links import Links
from ucn_torch.solvers.core.network import Network, Point, own_amplitudes
from ucn_torch.solvers.core.products import (
    antenna_gram,
    divide,
    hermitian_inverse,
    regularised_cholesky,
    rounding_margin,
    solve_regularised,
    user_gram,
    whiten,
)
from ucn_torch.solvers.core.profile import TINY

# Prices stay above this share of the largest, since user space divides by them.
_LEAST_PRICE = 1e-12
# From this many antennas, a Gram matrix for each BS is cheaper than a product in each round.
_GRAMS_FROM = 8


class Quadratic(NamedTuple):
    """The coefficients above, `[N, K g]`. `own` and `pull` act at a stream's own g receivers.

    `cross`, `[N, t, k]`, is a further pull at the receivers of its user's other streams.
    """

    price: Tensor
    own: Tensor
    pull: Tensor
    cross: Tensor | None = None

    @staticmethod
    def at(network: Network, point: Point, price: Tensor, own: Tensor, pull: Tensor) -> "Quadratic":
        """Pull along the gains at `point`, with the real factors `pull`."""
        return Quadratic(price, own, network.pull(point, pull), network.cross_pull(point, pull))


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
    batch, _, receivers, antennas = network.conj_channels.shape
    size, shared = network.links.remembered("cluster shape", lambda: _cluster_shape(network))
    in_antenna_space = size * antennas <= receivers
    # The shared forms change one matrix by rank one for each user.
    if shared and receivers == network.links.user_count:
        return (SharedAntennaSpace if in_antenna_space else SharedUserSpace)(network)
    users = network.links.user_count
    entries = 4 * batch * users * receivers * min(size * antennas, 2 * receivers)
    require_memory(entries * network.conj_channels.itemsize, f"solving {batch} x {users} clusters")
    return (
        AntennaSpace(network, size)
        if size * antennas <= 1.5 * receivers
        else UserSpace(network, size)
    )


def _cluster_shape(network: Network) -> tuple[int, bool]:
    """Return the largest cluster's size, and whether all instances cooperate fully."""
    (_, stations, users), antennas = network.serving.shape, network.conj_channels.shape[3]
    if not has_values(network.serving):
        # A traced program cannot see the clusters. At some sizes, only full cooperation comes here.
        return stations, affordable_clusters(stations, users, antennas) == (1, False)
    largest = network.serving.sum(1).amax().clamp_min(1)
    size, shared = torch.stack([largest, cooperates_fully(network).all()]).tolist()
    return size, bool(shared)


class AntennaSpace:
    """A matrix of antennas by antennas for each user. Smaller clusters are padded to `size`."""

    def __init__(self, network: Network, size: int) -> None:
        self._network, self._clusters = network, Clusters(network.links, network.serving, size)
        self._lift = rounding_margin(network.conj_channels, size * network.conj_channels.shape[3])

    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        network = self._network
        weights, origin = _weights(network, quadratic), None
        priced = -_pulls(network, quadratic)
        # Written as a move from a point, the lift against rounding shifts no fixed point.
        if near is not None:
            priced, origin = torch.addcmul(priced, near.effective, weights), near.position
        solve = cluster_systems(self._clusters, weights, priced, origin, self._lift)

        def minimise(penalty: Penalty) -> Minimiser:
            position = solve(*penalty)
            return Minimiser(network.limits.loads(network.links, position), lambda: position)

        return minimise


class UserSpace:
    """A matrix of receivers by receivers for each user, by the push-through identity."""

    def __init__(self, network: Network, size: int) -> None:
        self._network, self._clusters = network, Clusters(network.links, network.serving, size)

    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        network, links = self._network, self._network.links
        inverse_weights = _floored(_weights(network, quadratic)).reciprocal()
        target = _pulls(network, quadratic) * inverse_weights

        def minimise(penalty: Penalty) -> Minimiser:
            inverse = _InversePenalty(penalty)
            if _has_station_grams(network, penalty):
                gram = (network.serving.mT / penalty.diagonal.mT) @ _station_grams(network)
                gram = from_pairs(gram.unflatten(2, (target.shape[2], -1))).mT
            else:
                gram = cluster_grams(self._clusters, inverse.root_on(network.conj_channels))
            mixing = solve_regularised(gram, inverse_weights, target)
            position = inverse.on(links, links.combine(mixing))
            return Minimiser(network.limits.loads(links, position), lambda: position)

        return minimise


def _station_grams(network: Network) -> Tensor:
    """Return each BS's Gram matrix of its receivers, as a real row of `[N, B, 2 K K]`."""
    return network.derived(
        "station grams", lambda: as_pairs(user_gram(network.conj_channels).mT).flatten(2)
    )


class _InversePenalty:
    """Multiplies by the inverse of each BS's penalty, D."""

    def __init__(self, penalty: Penalty) -> None:
        self._diagonal, self._factors = penalty.diagonal, None
        if penalty.matrix is not None:
            self._factors = regularised_cholesky(penalty.matrix.clone(), penalty.diagonal)

    def on(self, links: Links, vector: Tensor) -> Tensor:
        if self._factors is None:
            return links.scale(vector, self._diagonal.reciprocal())
        return links.divided(vector, self._factors)

    def root_on(self, rows: Tensor) -> Tensor:
        """Return rows whose Gram matrix is `rows D^-1 rows^H`, for `[N, B, K, M]`."""
        if self._factors is None:
            return rows * self._diagonal.rsqrt()[:, :, None]
        return whiten(rows, self._factors)


class SharedUserSpace:
    """Under full cooperation, one matrix of users by users, with a rank-one change for each."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def prepare(self, quadratic: Quadratic, near: Point | None) -> Minimise:
        network, links, users = self._network, self._network.links, quadratic.pull.shape[1]
        price = _floored(quadratic.price)

        def minimise(penalty: Penalty) -> Minimiser:
            if not _has_station_grams(network, penalty):
                over = _InversePenalty(penalty)
                stacked = over.root_on(network.conj_channels).transpose(1, 2).flatten(2)
                mixing = _mixing(user_gram(stacked), price, quadratic)
                position = over.on(links, links.combine(mixing))
                return Minimiser(network.limits.loads(links, position), lambda: position)
            # A BS's power follows from its Gram matrix, so no antenna is touched in a round.
            inverse, grams = penalty.diagonal.reciprocal(), _station_grams(network)
            gram = from_pairs((inverse.mT @ grams).view(-1, users, 2 * users)).mT
            mixing = _mixing(gram, price, quadratic)
            overlap = as_pairs(mixing.mT @ mixing.conj()).flatten(1)
            loads = (grams @ overlap[..., None]) * inverse * inverse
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
    """Return the weight of stream t's power at receiver k, `[N, t, k]`."""
    is_own = _is_own(network, streams or network.streams)
    return torch.where(is_own, quadratic.own[:, None], quadratic.price[:, None])


def _pulls(network: Network, quadratic: Quadratic) -> Tensor:
    """Return the pull on stream t at receiver k, `[N, t, k]`."""
    cross = 0 if quadratic.cross is None else quadratic.cross
    return torch.where(_is_own(network, 1), quadratic.pull[:, None], cross)


def _is_own(network: Network, streams: int) -> Tensor:
    """Return bool `[t, k]`: receiver k belongs to a run of `streams` streams that holds t."""
    links, receivers = network.links, network.conj_channels.shape[2]

    def make() -> Tensor:
        of_streams = torch.arange(links.user_count, device=links.users.device) // streams
        return of_streams[:, None] == of_streams.repeat_interleave(receivers // links.user_count)

    return links.remembered(f"own receivers {streams} {receivers}", make)


def _floored(prices: Tensor) -> Tensor:
    return torch.maximum(prices, _LEAST_PRICE * prices.amax(-1, keepdim=True) + TINY**1.2)


def _has_station_grams(network: Network, penalty: Penalty) -> bool:
    """Whether the penalty only scales each BS's Gram matrix, and keeping those pays."""
    is_scalar = penalty.matrix is None and penalty.diagonal.shape[2] == 1
    return is_scalar and network.conj_channels.shape[3] >= _GRAMS_FROM


def _mixing(gram: Tensor, price: Tensor, quadratic: Quadratic) -> Tensor:
    """Return Y, with which the precoders are `Y U D^-1`, by the Sherman-Morrison formula."""
    inverse = hermitian_inverse(gram.clone(), price.reciprocal())
    # One step of refinement: the lift against rounding would shift the fixed point.
    lift = rounding_margin(gram) * gram.diagonal(dim1=1, dim2=2).real
    inverse = inverse + (inverse * lift[:, None]) @ inverse
    diagonal = inverse.diagonal(dim1=1, dim2=2).real
    # Two forms of c_t u_t M^-1 u_t^H: the first cancels for weak users, the second for strong.
    reach = torch.where(diagonal < 0.5 * price, 1 - diagonal / price, inner(inverse, gram))
    return inverse * (quadratic.pull / (diagonal + quadratic.own * reach.clamp_min(0)))[..., None]
