"""The derivative of a solution, by the implicit function theorem.

At a solution `G(x) + L x = 0`, with the multipliers L, and the active limits hold. For a loss with
gradient g by x, the adjoint v keeps to those limits and solves `(dG/dx + L) v + m x = g`. The
loss's gradient by the problem is then that of `m bounds / 2 - <v, G>`.
With samples, inner products are means over an instance's entries, as they are for G.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.tensors import add_scaled, inner, safe_divide, scale, select
from ucn_torch.solvers.core.forms import either, suits_cluster_blocks
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.implicit.active_limits import ActiveLimits, bounds_of
from ucn_torch.solvers.implicit.phases import entry_shares, with_steady_phases
from ucn_torch.solvers.implicit.preconditioner import station_blocks, user_blocks
from ucn_torch.solvers.kernels import native_kernels

# A loss is the objective if their gradients are parallel but for this many rounding errors.
_PARALLEL = 1e5
# The adjoint is solved as far as the solve has converged, within these bounds for each precision.
_ERRORS = {torch.float32: (3e-3, 0.03), torch.float64: (1e-6, 0.03)}
# It may take this many steps for each factor of e in that accuracy.
_STEPS_PER_NAT = 2.5
# Steps that refine the solution first. With a block for each BS, moving all at once gains little.
_REFINEMENTS = {user_blocks: 3, station_blocks: 1}


def linearised_loss(
    network: Network, precoder: Tensor, upstream: Tensor, full_power: bool
) -> Tensor:
    """Return `[N]`, with the gradient by the network's fields that a loss has through `precoder`.

    Args:
        precoder: the solution, `[N, B, K, M]` in root watts.
        upstream: the loss's gradient by it.
    """
    links = network.links
    with torch.no_grad(), native_kernels([precoder]):
        position, upstream = network.to_position(precoder), links.pack(upstream)
        point = network.point(position)
        gradient = network.gradient(point)
        shares = entry_shares(network)
        force = links.scale(upstream, network.amplitude / shares[:, None])
        wanted = ~_are_parallel(network, force, gradient)
    # The objective is stationary in the precoder, so its gradient needs no adjoint. Only by the
    # limits it does: that is the multipliers, which the precoder alone gives poorly.
    wanted = wanted | network.amplitude.requires_grad
    if has_values(wanted) and not wanted.any():
        return torch.zeros_like(point.value)
    free = position.clone().requires_grad_()
    steady = links.scale(with_steady_phases(network, free), network.amplitude)
    loss = inner(upstream, steady, 2)
    (force,) = torch.autograd.grad(loss.sum(), free, retain_graph=True)
    with torch.no_grad():
        view = network.view(point)
    for layout, chosen in either(suits_cluster_blocks(network), user_blocks, station_blocks):
        with torch.no_grad():
            near, blocks = view.point._replace(position=position), layout(view.network, chosen)
            limits = ActiveLimits(view.network, near, gradient, blocks, full_power)
        with torch.no_grad(), native_kernels([precoder]):
            refined = _refined(network, point, gradient, limits, _REFINEMENTS[layout])
        part = scale(force, (wanted if chosen is None else wanted & chosen) / shares)
        loss = loss + shares * _through_solution(network, limits, part, *refined)
    return loss


def _dot(network: Network, a: Tensor, b: Tensor) -> Tensor:
    return network.ties.joint(inner(a, b, 2))


def _are_parallel(network: Network, a: Tensor, b: Tensor) -> Tensor:
    a, b, dot = _normalised(network, a)[0], _normalised(network, b)[0], partial(_dot, network)
    across = add_scaled(a, b, safe_divide(dot(a, b), dot(b, b)), -1)
    return dot(across, across) <= (_PARALLEL * torch.finfo(a.dtype).eps) ** 2 * dot(a, a)


def _normalised(network: Network, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Scale a vector of any size to where its squares neither overflow nor underflow."""
    size = torch.view_as_real(vector).abs().flatten(1).amax(1)
    size = network.ties.joint(size).clamp_min(torch.finfo(size.dtype).tiny)
    return scale(vector, size.reciprocal()), size


def _through_solution(
    network: Network,
    limits: ActiveLimits,
    force: Tensor,
    position: Tensor,
    multipliers: Tensor,
    error: Tensor,
) -> Tensor:
    links, shares = network.links, entry_shares(network)
    gradient = network.gradient(network.point(position.requires_grad_()))

    def hessian(move: Tensor) -> Tensor:
        # Autograd gives the transpose, and the Hessian is symmetric in the weighted inner product.
        (change,) = torch.autograd.grad(gradient, position, scale(move, shares), retain_graph=True)
        return add_scaled(
            limits.weighted(multipliers, move), change, links.active / shares[:, None]
        )

    force, size = _normalised(network, force)
    adjoint, absorbed = _conjugate_gradients(hessian, partial(_dot, network), limits, force, error)
    return size * ((absorbed * bounds_of(network)).sum((1, 2)) / 2 - inner(adjoint, gradient, 2))


def _refined(
    network: Network, point: Point, gradient: Tensor, limits: ActiveLimits, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Take a few steps with the mass. Return the position, multipliers and relative error `[N]`.

    At high SINR, a solve whose rate has converged can still leave the interference, and with it
    the derivative of G, far from their final values.
    """
    multipliers = limits.multipliers

    def lagrangian(point: Point) -> Tensor:
        position = point.position
        return point.value - _dot(network, position, limits.weighted(multipliers, position))

    error = torch.full_like(point.value, torch.inf)
    for step in range(steps):
        running = error > _ERRORS[error.dtype][0]
        if has_values(running) and not running.any():
            break
        gradient = network.gradient(point) if step else gradient
        force = gradient + limits.weighted(multipliers, point.position)
        rest, move, absorbed = limits.project(scale(force, running))
        found = safe_divide(_dot(network, rest, move), limits.worth).clamp_min(0).sqrt()
        error = torch.where(running, found, error)
        multipliers, moved = multipliers - absorbed, network.point(point.position - move)
        rounding = 64 * torch.finfo(error.dtype).eps * point.value
        gains = lagrangian(moved) >= lagrangian(point) - rounding
        point = Point(*(select(gains, *pair) for pair in zip(moved, point, strict=True)))
    return point.position, multipliers, error


def _conjugate_gradients(
    hessian: Callable[[Tensor], Tensor],
    dot: Callable[[Tensor, Tensor], Tensor],
    limits: ActiveLimits,
    force: Tensor,
    error: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the adjoint, and the multipliers with which the active limits absorb the rest.

    Short of convergence, the Hessian has eigenvalues near zero or below, which would blow the
    adjoint up. So the mass times a shift is added to it, and an instance stops before its Lanczos
    matrix gets an eigenvalue below half the shift. The adjoint is then bounded.
    """
    tolerance = error.clamp(*_ERRORS[error.dtype])
    shift, steps = tolerance / 2, -_STEPS_PER_NAT * tolerance.log()
    residual, direction, absorbed = limits.project(force)
    size, momentum = dot(residual, direction), residual
    adjoint, target, running = torch.zeros_like(force), tolerance.square() * size, size > 0
    # What the earlier steps add to the next pivot of the Lanczos matrix less half the shift.
    carried = torch.zeros_like(size)
    best, least = (adjoint, absorbed), torch.full_like(size, torch.inf)
    for index in range(math.ceil(-_STEPS_PER_NAT * math.log(_ERRORS[error.dtype][0]))):
        if has_values(running) and not running.any():
            break
        change = add_scaled(hessian(direction), momentum, shift)
        curvature = safe_divide(dot(direction, change), size)
        pivot = curvature + carried - shift / 2
        definite = running & (pivot > 0)
        # If even the first direction has no curvature, the mass stands in for the Hessian.
        length = torch.where(definite, safe_divide(1.0, curvature), float(index == 0))
        adjoint = add_scaled(adjoint, direction, length)
        residual, move, more = limits.project(add_scaled(residual, change, length * definite, -1))
        absorbed, last, size = absorbed + more, size, dot(residual, move)
        # Where the solution is not isolated, the residual grows again, and the adjoint with it.
        better, least = size < least, torch.minimum(size, least)
        best = select(better, adjoint, best[0]), select(better, absorbed, best[1])
        running = definite & (size > target) & (index + 1 < steps)
        ratio = safe_divide(size, last) * running
        carried = ratio * curvature * (1 - safe_divide(curvature, pivot))
        direction = add_scaled(move, direction, ratio)
        momentum = add_scaled(residual, momentum, ratio)
    return best
