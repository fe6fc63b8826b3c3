"""Which power limits bind at a solution, their multipliers, and the moves that keep to them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ucn_torch._support.tensors import safe_divide
from ucn_torch.solvers.core.limits import AntennaLimits
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.products import widened
from ucn_torch.solvers.implicit.preconditioner import Blocks, Coupling, InverseMass

# This share of a typical multiplier is added to the mass, so that it is definite at an idle BS.
_REGULARISER = 0.03
# A BS's limit can be the sum of its antennas'. This share of the diagonal keeps that solvable.
_RIDGE = 1e-7


def bounds_of(network: Network) -> Tensor:
    """Return each BS's limit, then those of its antennas if they have any, `[N, B, J]`."""
    ones = torch.ones_like(network.amplitude)[..., None]
    limits = network.limits
    return torch.cat([ones, limits.caps], 2) if isinstance(limits, AntennaLimits) else ones


class ActiveLimits:
    """The limits at `point`, of single-antenna users, where the objective has `gradient`.

    Everything is measured by the inverse mass. Short of convergence the gradient's error lies
    along other users' channels, and would swamp a plain least-squares multiplier.

    Attributes:
        multipliers: `[N, B, J]`, like `bounds_of`.
        worth: what the multipliers times the limits sum to at a solution, `[N]`.
    """

    def __init__(
        self,
        network: Network,
        point: Point,
        gradient: Tensor,
        blocks: Blocks,
        full_power: bool,
    ) -> None:
        self._links, self._position = network.links, point.position
        self._limits, self._ties = network.limits, network.ties
        bounds = bounds_of(network)
        self._by_antenna = bounds.shape[2] > 1
        price = network.prices(point).interference
        typical = network.typical_multiplier(price)
        self.worth = network.ties.joint(price.sum(1))
        sent = self._radial(point.position)
        rough = safe_divide(-self._radial(gradient), sent).clamp_min(0)
        rough = rough[..., 1:] if self._by_antenna else rough
        penalty = network.penalty(price).plus(rough + _REGULARISER * typical)
        self._mass = InverseMass(network, point, blocks, penalty)

        # Where a block is one BS with one limit, one division gives every limit's normal.
        alone = blocks.stations.shape[2] == 1 and not (self._by_antenna or network.ties.hardening)
        self._normals = self._mass.divide(point.position) if alone else None
        matrix, shared = self._mass.coupling(point.position)
        matrix = self._with_total(self._with_total(self._limits.mean(matrix), 3), 5)
        if shared is not None:
            shared = self._with_total(self._limits.mean(shared), 4).flatten(3)
        coupling = Coupling(matrix.flatten(4).flatten(2, 3), shared)
        slack = (1 - safe_divide(sent, bounds)).clamp_min(0) * (not full_power)
        # Least squares, with a penalty on each multiplier times its limit's slack.
        estimate = self._solver(coupling, sent > 0, slack.square() * bounds / typical)
        multipliers = -estimate(self._radial_move(gradient))
        # A limit binds if its multiplier, over a typical one, exceeds its slack.
        active = (sent > 0) & ((multipliers > slack * typical) | full_power)
        self._solve = self._solver(coupling, active, torch.zeros_like(slack))
        self.multipliers = multipliers if full_power else multipliers.clamp_min(0)

    def weighted(self, multipliers: Tensor, vector: Tensor) -> Tensor:
        """Multiply each antenna's part of `vector` by the sum of its limits' multipliers."""
        if self._by_antenna:
            multipliers = multipliers[..., :1] + multipliers[..., 1:]
        return self._links.scale(vector, multipliers)

    def project(self, force: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split `force` into what the active limits absorb and the rest.

        Return the rest, the move that it causes, and the multipliers of the absorbed part.
        """
        absorbed = self._solve(self._radial_move(force))
        rest = force - self.weighted(absorbed, self._position)
        return rest, self._mass.divide(rest), absorbed

    def _radial_move(self, force: Tensor) -> Tensor:
        """Return `_radial` of the move that `force` would cause without limits."""
        if self._normals is None:
            return self._radial(self._mass.divide(force))
        return self._limits.mean(self._links.inner(self._normals, force))[..., None]

    def _radial(self, vector: Tensor) -> Tensor:
        """Return half the change of each limited power along `vector`, `[N, B, J]`."""
        if not self._by_antenna:
            return self._limits.mean(self._links.inner(self._position, vector))[..., None]
        parts = self._links.total((self._position.conj() * vector).real)
        return self._with_total(self._limits.mean(parts), 2)

    def _with_total(self, parts: Tensor, axis: int) -> Tensor:
        return torch.cat([parts.sum(axis, True), parts], axis) if self._by_antenna else parts

    def _solver(
        self, coupling: Coupling, kept: Tensor, penalty: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """Return the inverse of `coupling + diag(penalty)` over the `kept` limits."""
        kept = kept.view(*coupling.matrix.shape[:3], 1)
        matrix = coupling.matrix * (kept & kept.mT)
        diagonal = matrix.diagonal(dim1=2, dim2=3)
        diagonal.mul_(1 + _RIDGE).add_(penalty.view(diagonal.shape)).add_(diagonal <= 0)
        factor = torch.linalg.cholesky_ex(matrix).L
        if coupling.shared is not None:
            shared = coupling.shared.mT * kept
            divided = torch.cholesky_solve(shared, factor)
            small = self._ties.mean(shared.mT @ divided)
            small.diagonal(dim1=2, dim2=3).add_(1)
            woodbury = torch.cholesky_solve(divided.mT, torch.linalg.cholesky_ex(small).L).mT

        def solve(radial: Tensor) -> Tensor:
            found = torch.cholesky_solve(widened(radial).view(kept.shape) * kept, factor)
            if coupling.shared is not None:
                found = found - woodbury @ self._ties.mean(shared.mT @ found)
            return found.view(radial.shape).to(radial.dtype)

        return solve
