"""Channel errors: the power that they let through to users, and what that costs each BS."""

from typing import NamedTuple

from torch import Tensor

from ucn_torch._support.tensors import as_pairs, from_pairs, scale
from ucn_torch.solvers.core.links import Links
from ucn_torch.solvers.kernels import operator


class Penalty(NamedTuple):
    """A matrix D for each BS, which charges `x D x^H` for each precoder x that it sends.

    Attributes:
        diagonal: `[N, B, M]`, or `[N, B, 1]` for a multiple of the identity.
        matrix: added to that, `[N, B, M, M]`.
    """

    diagonal: Tensor
    matrix: Tensor | None = None

    def plus(self, diagonal: Tensor) -> "Penalty":
        return Penalty(self.diagonal + diagonal, self.matrix)

    def times(self, factors: Tensor) -> "Penalty":
        """Multiply each BS's matrix by its entry of `[N, B]`."""
        matrix = None if self.matrix is None else scale(self.matrix, factors)
        return Penalty(scale(self.diagonal, factors), matrix)

    def gradient(self, links: Links, position: Tensor) -> Tensor:
        """Return `x D` for each link."""
        result = links.scale(position, self.diagonal)
        if self.matrix is None:
            return result
        return result + links.times(position, self.matrix)

    def added_to(self, gram: Tensor) -> Tensor:
        """Add D to `[N, B, M, M]`, in place."""
        gram.diagonal(dim1=2, dim2=3).add_(self.diagonal)
        return gram if self.matrix is None else gram.add_(self.matrix)


class WhiteErrors:
    """Errors with one variance for each link, `[N, B, K]`."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def strength(self) -> Tensor:
        """Return each user's error, summed over BSs and per antenna, `[N, K]`."""
        return self.values.sum(1)

    def leak(self, links: Links, position: Tensor) -> Tensor:
        """Return the power that reaches each user through the errors, `[N, K]`."""
        return (links.inner(position, position)[..., None] * self.values).sum(1)

    def penalty(self, prices: Tensor) -> Penalty:
        """Return the leak's cost at the users' `prices`, `[N, K]`."""
        return Penalty((self.values * prices[:, None]).sum(2, keepdim=True))


class CorrelatedErrors(WhiteErrors):
    """Errors with a covariance for each link, `[N, B, K, M, M]`."""

    def strength(self) -> Tensor:
        return self.values.diagonal(dim1=3, dim2=4).real.mean(3).sum(1)

    def leak(self, links: Links, position: Tensor) -> Tensor:
        return leaked_power(links, position, self.values).clamp_min(0)

    def penalty(self, prices: Tensor) -> Penalty:
        batch, stations, _, antennas, _ = self.values.shape
        matrix = (prices[:, None, None] @ as_pairs(self.values.flatten(3))).view(
            batch, stations, antennas, -1
        )
        return Penalty(prices.new_zeros(batch, stations, 1), from_pairs(matrix))


@operator
def leaked_power(links: Links, position: Tensor, covariances: Tensor) -> Tensor:
    """Return each receiver's `sum x R x^H` over all links, for covariances `[N, B, K, M, M]`."""
    dense = links.unpack(position)
    sent = as_pairs(dense.mH @ dense).flatten(2)
    return (as_pairs(covariances.flatten(3)) @ sent[..., None]).sum((1, 3))
