"""The dual uplink of a downlink, with the derivatives that Newton's method needs.

Users send with powers q. Each limit has a multiplier, and those of an antenna add up to its noise.
Of all filters x on user t's cluster that pass its channel with gain 1, the best has the least

    cost_t = sum_{k != t} q_k |x u_k^H|^2 + sum_j multiplier_j load_j(x) + price(x)

and the SINR `q_t / cost_t`. The last term is what the filter's power costs, if power is to be
saved. The cost is concave in the duals: q and the multipliers, side by side. Derivatives are by
relative changes of the duals, so the gradient's entries are the terms of the two sums.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, as_pairs, energy, from_pairs
from ucn_torch.solvers.baselines.partial_mmse import listed
from ucn_torch.solvers.core.limits import AntennaLimits
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.products import divide, regularised_cholesky, user_gram, whiten

# Users are solved in pieces of about this many channel coefficients, to bound the memory.
_PIECE = 2**21


class Filters(NamedTuple):
    """The users' best filters, for K users and J limits. A user that is left out has zeros.

    Attributes:
        filters: `[N, K, cluster size, M]`.
        terms: of each user's cost, `[N, K, K + J]`.
        inverse_cost: never below the true one, however the filter was rounded, `[N, K]`.
        hessian: of the sum of the costs, weighted by the downlink's signals, `[N, K + J, K + J]`.
    """

    filters: Tensor
    terms: Tensor
    inverse_cost: Tensor
    hessian: Tensor

    def sending(self, signal: Tensor) -> Tensor:
        """Return the filters scaled so that each user receives its `signal`, `[N, K]`."""
        return self.filters * signal.sqrt()[..., None, None]


class _Piece(NamedTuple):
    """Some users' clusters, padded to one size. Each field is `[N, those users, ...]`.

    Attributes:
        members: the BSs, numbered through all instances.
        is_member: 1, or 0 for padding.
        own: each member's link to the user, numbered through all instances.
        duals: those that the user's cost depends on: all users', then its cluster's.
        others: 1 for every other user.
    """

    members: Tensor
    is_member: Tensor
    own: Tensor
    duals: Tensor
    others: Tensor


class Uplink:
    """Finds the filters of the users in bool `counted`, `[N, K]`, for all of them at once.

    Attributes:
        limits: how many there are, J.
        gains: of the serving links, `[N, B, K]`.
    """

    def __init__(self, network: Network, counted: Tensor) -> None:
        channels = self._channels = network.conj_channels
        count, stations, users, antennas = channels.shape
        device, real = channels.device, network.weights.dtype
        # What a unit of power on each antenna adds to each load of its BS, [N, B, M, limits].
        self._loading = torch.ones(count, stations, antennas, 1, dtype=real, device=device)
        if isinstance(network.limits, AntennaLimits):
            caps = network.limits.caps
            per_cap = (caps > 0) / torch.where(caps > 0, caps, 1.0)
            # A BS's limit that its antennas' imply would leave the multipliers undetermined. An
            # antenna with no power has no channel, and only needs some noise.
            counts = (caps.sum(2, keepdim=True) > 1 + 1e-12) | (caps == 0)
            self._loading = torch.cat([counts[..., None].to(real), per_cap.diag_embed()], 3)
        each = self._loading.shape[3]
        self.limits, self.gains = stations * each, energy(channels) * network.serving

        self._members, is_member = listed(network.serving.mT & counted[..., None])
        size, user = self._members.shape[2], torch.arange(users, device=device)
        members = self._members + stations * torch.arange(count, device=device)[:, None, None]
        limits = users + self._members[..., None] * each + torch.arange(each, device=device)
        whole = _Piece(
            members,
            is_member.to(real),
            members * users + user[:, None],
            torch.cat([user.expand(count, users, -1), limits.flatten(2)], 2),
            (user != user[:, None]).to(real)[None],
        )
        self._in_user_space = size * antennas > 1.5 * users
        self._apart = torch.eye(size, dtype=real, device=device)[:, None, :, None]
        duals = whole.duals.shape[2]
        self._step = max(_PIECE // (count * duals * (duals + size * antennas)), 1)
        self._pieces = list(map(_Piece, *(field.split(self._step, 1) for field in whole)))

    def silence(self) -> Tensor:
        """Return filters that are all zero."""
        return self._channels.new_zeros(*self._members.shape, self._channels.shape[3])

    def dense(self, filters: Tensor) -> Tensor:
        """Return the filters as `[N, B, K, M]`."""
        index = self._members[..., None].expand_as(filters).transpose(1, 2)
        return torch.zeros_like(self._channels).scatter(1, index, filters.transpose(1, 2))

    def of_members(self, values: Tensor) -> Tensor:
        """Give each filter's BSs their entries of `[N, B]`, as `[N, K, cluster size]`."""
        return values.gather(1, self._members.flatten(1)).view_as(self._members)

    def solve(self, duals: Tensor, signal: Tensor, price: Tensor | None = None) -> Filters:
        """Return the filters at `duals`, `[N, K + J]`, and a `price` of each BS's power, `[N, B]`.

        `signal`, `[N, K]`, weights the Hessian.
        """
        count, stations, users, _ = self._channels.shape
        shares = self._loading * duals[:, users:].view(count, stations, 1, -1)
        noise = shares.sum(3, keepdim=True)
        if price is not None:
            noise = noise + price[..., None, None]
        shares, whitening = (shares / noise).mT.flatten(0, 1), noise.rsqrt().mT
        white, roots = self._channels * whitening, duals[:, None, :users].sqrt()
        grams = as_pairs(white @ white.mH).flatten(2) if self._in_user_space else None
        hessian, parts = duals.new_zeros(count, duals.shape[1] ** 2), []
        for piece, weights in zip(self._pieces, signal.split(self._step, 1), strict=True):
            filters, terms, inverse_cost, concavity = self._solve_piece(
                piece, white, grams, shares[piece.members], roots * piece.others
            )
            entries = torch.add(
                piece.duals[:, :, None], piece.duals[..., None], alpha=duals.shape[1]
            )
            hessian.scatter_add_(
                1, entries.flatten(1), (concavity * weights[..., None, None]).flatten(1)
            )
            terms = terms.new_zeros(*weights.shape, duals.shape[1]).scatter(2, piece.duals, terms)
            parts.append((filters * whitening.flatten(0, 2)[piece.members], terms, inverse_cost))
        filters, terms, inverse_cost = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        # Holding the gain at 1 takes from each filter the freedom to change its length.
        weighted = terms * (signal * inverse_cost)[..., None]
        hessian = hessian.unflatten(1, (duals.shape[1], -1))
        return Filters(
            filters,
            terms,
            inverse_cost,
            torch.baddbmm(hessian, terms.mT, weighted, beta=-2, alpha=2),
        )

    def _solve_piece(
        self, piece: _Piece, white: Tensor, grams: Tensor | None, shares: Tensor, roots: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return some users' filters, terms, inverse costs and `Re x Q_i C^-1 Q_j x^H`.

        Here the noise is white, `Q_i` is the matrix of the cost's term i, and C is their sum.
        `shares` are the limits' parts in each antenna's noise, `[N, users, size, limits, M]`.
        """
        is_member = piece.is_member[..., None]
        own = (white.flatten(0, 2)[piece.own] * is_member).flatten(2)[:, :, None]
        rows = white.flatten(0, 1)[piece.members].transpose(2, 3)
        rows = (rows * (roots[..., None, None] * is_member[:, :, None])).flatten(3)
        if grams is None:
            factor = regularised_cholesky(user_gram(rows.mH), 1.0)
            found = divide(own, factor)
            effective = found @ rows.mH
            rest = own - effective @ rows
        else:
            members = piece.members % grams.shape[1]
            clusters = grams.new_zeros(*members.shape[:2], grams.shape[1])
            gram = clusters.scatter(2, members, piece.is_member) @ grams
            gram = from_pairs(gram.unflatten(2, (roots.shape[2], -1)))
            factor = regularised_cholesky(gram * (roots[..., None] * roots[:, :, None]), 1.0)
            effective = divide(own @ rows.mH, factor)
            found = rest = own - effective @ rows
        # own C^-1 own^H is the least of this over all `effective`, so rounding can only raise it.
        inverse_cost = energy(torch.cat([effective, rest], 3), 2)
        gain = found @ own.mH
        found = found / torch.where(gain == 0, 1, gain)
        effective, filters = found @ rows.mH, found.view(*shares.shape[:3], 1, -1)
        sent = abs_squared(filters) * shares
        terms = torch.cat([abs_squared(effective[:, :, 0]), sent.sum(4).flatten(2)], 2)

        of_limits = ((filters * shares)[..., None, :] * self._apart).flatten(4).flatten(2, 3)
        if grams is None:
            pulls = as_pairs(whiten(torch.cat([rows * effective.mT, of_limits], 2), factor))
            return filters[:, :, :, 0], terms, inverse_cost, pulls @ pulls.mT
        pulls = torch.cat([effective[:, :, 0].diag_embed(), -(of_limits @ rows.mH)], 2)
        pulls, users = as_pairs(whiten(pulls, factor)), roots.shape[2]
        concavity = -(pulls @ pulls.mT)
        concavity.diagonal(dim1=2, dim2=3)[..., :users] += terms[..., :users]
        among_limits = (sent @ shares.mT)[..., None, :] * self._apart
        concavity[..., users:, users:] += among_limits.flatten(4).flatten(2, 3)
        return filters[:, :, :, 0], terms, inverse_cost, concavity
