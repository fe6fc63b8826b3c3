"""WMMSE's subproblem: minimise a convex quadratic within one BS's power limit."""

from collections.abc import Callable

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import energy, inverse_sqrt, scale
from ucn_torch.solvers.core.products import divide, regularised_cholesky, unwhiten, whiten
from ucn_torch.solvers.core.profile import TINY

_MOST_TRIES = 12


def minimise_within_limit(
    curvature: Tensor,
    gradient: Tensor,
    position: Tensor,
    guess: Tensor,
    mean: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Return the minimiser `[N, L, M]` and its multiplier `[N]`.

    `mean` averages a power over the entries that share the limit, and so the multiplier.

    The quadratic has `curvature` Q, `[N, M, M]`, and `gradient` G at `position` x. With multiplier
    lambda its minimiser is `x - (G + lambda x) (Q + lambda I)^-1`. Written as a move from x, a Q
    that is lifted against rounding only shortens the move and shifts no fixed point.

    Newton's method on `1 / length` finds lambda (More and Sorensen). From the last iteration's
    value it mostly needs one Cholesky factor, a tenth of the cost of an eigendecomposition.
    """
    eps = torch.finfo(guess.dtype).eps
    # With less, rounding errors would move the precoder along directions that reach no user.
    floor = max(eps, 1e-10) * curvature.detach().diagonal(dim1=1, dim2=2).real.mean(1) + TINY
    multiplier = guess
    for _ in range(_MOST_TRIES):
        factor = regularised_cholesky(curvature.clone(), (multiplier + floor)[:, None])
        target = position - divide(gradient + scale(position, multiplier), factor)
        power = mean(energy(target, 2))
        white = whiten(scale(target, inverse_sqrt(power)), factor)
        slope = mean(energy(white, 2)).clamp_min(TINY)
        excess = power.detach().sqrt() - 1
        change = torch.maximum(excess / slope.detach(), -multiplier)
        # The tangent below covers the rest, at a loss of fourth order in the change: rounding.
        found = (change.abs() <= eps**0.25 * multiplier) | (excess.abs() <= 8 * eps)
        if has_values(found) and found.all():
            break
        multiplier = torch.where(found, multiplier, multiplier + change)

    # Follow the minimiser's tangent in lambda until it meets the limit or lambda is 0.
    tangent = scale(unwhiten(white, factor), 1 / slope)
    length = power.clamp_min(TINY).sqrt()
    root = (power - mean(energy(tangent, 2)) * (power - 1)).clamp_min(TINY).sqrt()
    distance = torch.maximum((power - 1) / (length + root), -multiplier * slope * length)
    return target - scale(tangent, distance * found), multiplier + change * found
