"""WMMSE's subproblem: minimise a convex quadratic within one BS's power limit."""

import torch
from torch import Tensor

from ucn_torch._checks import has_values
from ucn_torch._tensors import energy, inner, inverse_sqrt, scale
from ucn_torch.core.products import regularised_cholesky, unwhiten, whiten
from ucn_torch.core.profile import TINY

_MOST_TRIES = 12
TOL = 0.25
COUNT = [0, 0]


def minimise_within_limit(
    curvature: Tensor, gradient: Tensor, position: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the minimiser and its power multiplier."""
    eps = torch.finfo(guess.dtype).eps
    floor = eps * curvature.diagonal(dim1=1, dim2=2).real.mean(1) + TINY
    multiplier = guess
    COUNT[0] += 1
    for _ in range(_MOST_TRIES):
        COUNT[1] += 1
        factor = regularised_cholesky(curvature.clone(), (multiplier + floor)[:, None])
        pull = gradient + scale(position, multiplier)
        target = position - unwhiten(whiten(pull, factor), factor)
        power = energy(target, 2)
        white = whiten(scale(target, inverse_sqrt(power)), factor)
        slope = energy(white, 2).clamp_min(TINY)
        excess = power.detach().sqrt() - 1
        change = torch.maximum(excess / slope.detach(), -multiplier)
        found = (change.abs() <= eps**TOL * multiplier) | (excess.abs() <= 8 * eps)
        if has_values(found) and found.all():
            break
        multiplier = torch.where(found, multiplier, multiplier + change)
    # tangent
    tangent = scale(unwhiten(white, factor), 1 / slope)
    length = power.clamp_min(TINY).sqrt()
    root = (power - energy(tangent, 2) * (power - 1)).clamp_min(TINY).sqrt()
    distance = torch.maximum((power - 1) / (length + root), -multiplier * slope * length)
    target = target - scale(tangent, distance * found)
    return target, (multiplier + change * found).clamp_min(0)
