"""WMMSE's subproblem: minimise a convex quadratic within one BS's power limit."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import energy, inverse_sqrt, scale
from ucn_torch.solvers.core.products import (
    divide,
    lifted_cholesky,
    rounding_margin,
    unwhiten,
    whiten,
)
from ucn_torch.solvers.core.profile import TINY
from ucn_torch.solvers.kernels import operator


class Search(NamedTuple):
    """The limits of Newton's search for a multiplier.

    Attributes:
        tries: the most factorisations.
        lift: as for `lifted_cholesky`.
        least_share: of the mean curvature, added to the multiplier. With less, rounding errors
            would move the precoder along directions that reach no user.
        tiny: stands for zero in a denominator.
        close: the multiplier is found when it would change by less than this share,
        exact: or when the precoder's norm is this close to 1.
    """

    tries: int
    lift: float
    least_share: float
    tiny: float
    close: float
    exact: float


def minimise_within_limit(
    curvature: Tensor,
    gradient: Tensor,
    position: Tensor,
    guess: Tensor,
    mean: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the minimiser `[N, L, M]` and its multiplier `[N]`.

    Where entries share the limit, and so the multiplier, `mean` averages a power over them.

    The quadratic has `curvature` Q, `[N, M, M]`, and `gradient` G at `position` x. With multiplier
    lambda its minimiser is `x - (G + lambda x) (Q + lambda I)^-1`. Written as a move from x, a Q
    that is lifted against rounding only shortens the move and shifts no fixed point.

    Newton's method on `1 / length` finds lambda (More and Sorensen). From the last iteration's
    value it mostly needs one Cholesky factor, a tenth of the cost of an eigendecomposition.
    """
    eps = torch.finfo(guess.dtype).eps
    # The tangent covers the last change, at a loss of fourth order in it: rounding.
    search = Search(12, rounding_margin(curvature), max(eps, 1e-10), TINY, eps**0.25, 8 * eps)
    if mean is None:
        return newton_within_limit(curvature, gradient, position, guess, search)
    return _newton(curvature, gradient, position, guess, search, mean)


@operator
def newton_within_limit(
    curvature: Tensor, gradient: Tensor, position: Tensor, guess: Tensor, search: Search
) -> tuple[Tensor, Tensor]:
    return _newton(curvature, gradient, position, guess, search, lambda power: power)


def _newton(
    curvature: Tensor,
    gradient: Tensor,
    position: Tensor,
    guess: Tensor,
    search: Search,
    mean: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    multiplier, tiny = guess, search.tiny
    floor = search.least_share * curvature.detach().diagonal(dim1=1, dim2=2).real.mean(1) + tiny
    for _ in range(search.tries):
        factor = lifted_cholesky(curvature.clone(), (multiplier + floor)[:, None], search.lift)
        target = position - divide(gradient + scale(position, multiplier), factor)
        power = mean(energy(target, 2))
        white = whiten(scale(target, inverse_sqrt(power)), factor)
        slope = mean(energy(white, 2)).clamp_min(tiny)
        excess = power.detach().sqrt() - 1
        change = torch.maximum(excess / slope.detach(), -multiplier)
        found = (change.abs() <= search.close * multiplier) | (excess.abs() <= search.exact)
        if has_values(found) and found.all():
            break
        multiplier = torch.where(found, multiplier, multiplier + change)

    # Follow the minimiser's tangent in lambda until it meets the limit or lambda is 0.
    tangent = scale(unwhiten(white, factor), 1 / slope)
    length = power.clamp_min(tiny).sqrt()
    root = (power - mean(energy(tangent, 2)) * (power - 1)).clamp_min(tiny).sqrt()
    distance = torch.maximum((power - 1) / (length + root), -multiplier * slope * length)
    target = target - scale(tangent, distance * found)
    return scale(target, mean(energy(target, 2)).clamp_min(1).rsqrt()), multiplier + change * found
