"""For the study only: what else the paper's RZF and WMMSE may mean. Never baselines."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, energy, inverse_sqrt, scale
from ucn_torch.problem import Problem

INVERSES = {
    "joint": "joint",
    "local": "per BS, all users",
    "own": "per BS, its own users",
}
SCALINGS = {
    "user": "equal power per user",
    "bs": "scaled per BS only",
    "blurred": "equal power per user, 1% of it random",
}

_BLUR_AMPLITUDE = 0.1
ORDERS = {"in_turn": "in turn", "at_once": "at once"}
MULTIPLIERS = {"bs": "multiplier per BS", "user": "multiplier per user"}

# On a logarithmic scale, these settle a multiplier to single precision.
_BISECTIONS = 26


def unit_channels(problem: Problem) -> Tensor:
    """Return the channels of one instance in units where every limit and noise is 1."""
    return scale(problem.channels, (problem.power[:, None] / problem.noise).sqrt())


def study_rzf(problem: Problem, inverse: str, scaling: str) -> Tensor:
    """Return the precoder `[B, K, M]` for a key of `INVERSES` and one of `SCALINGS`."""
    channels = unit_channels(problem).to(torch.complex128)
    beams = _directions(channels, problem.serving, inverse) * problem.serving[..., None]
    if scaling != "bs":
        beams = scale(beams, inverse_sqrt(energy(beams).sum(0, keepdim=True)))
    if scaling == "blurred":
        generator = torch.Generator().manual_seed(0)
        blur = torch.randn(beams.shape, dtype=beams.dtype, generator=generator).to(beams.device)
        beams = _at_limit(beams) + _BLUR_AMPLITUDE * _at_limit(blur * problem.serving[..., None])
    return scale(_at_limit(beams), problem.power.sqrt()).to(problem.channels.dtype)


def _at_limit(beams: Tensor) -> Tensor:
    return scale(beams, inverse_sqrt(energy(beams).sum(1)))


def _directions(channels: Tensor, serving: Tensor, inverse: str) -> Tensor:
    _, users, antennas = channels.shape
    if inverse == "joint":
        rows = channels.transpose(0, 1).flatten(1)
        gram = rows @ rows.mH
        gram.diagonal().add_(users / serving.any(1).sum())
        return torch.linalg.solve(gram, rows).conj().unflatten(1, (-1, antennas)).transpose(0, 1)
    rows = channels * serving[..., None] if inverse == "own" else channels
    gram = rows.mH @ rows
    gram.diagonal(dim1=1, dim2=2).add_(serving.sum(1, keepdim=True).clamp_min(1))
    return torch.linalg.solve(gram, rows.mH).mT


def study_wmmse(problem: Problem, start: Tensor, order: str, multiplier: str) -> Iterator[Tensor]:
    """Yield the precoder `[B, K, M]` after each iteration, whether or not its rate has risen.

    A multiplier per user needs a budget per user, which the paper does not give: here it is an
    equal share of each of its BSs that is being updated.
    """
    channels, amplitude = unit_channels(problem), problem.power.sqrt()[:, None]
    position = scale(start, amplitude.reciprocal())
    stations = len(channels)
    groups = [slice(None)] if order == "at_once" else [slice(b, b + 1) for b in range(stations)]
    while True:
        effective = (position @ channels.mT).sum(0)
        price, pull = _prices(effective, problem.weights)
        for group in groups:
            own, serving = channels[group], problem.serving[group]
            curvature = own.mT @ scale(own, price[None]).conj()
            # What all BSs send, less what this one does: the paper's sum over the other BSs.
            others = (effective * price) @ own.conj() - position[group] @ curvature
            target = (pull[:, None] * own.conj() - others) * serving[..., None]
            moved = _within_budget(curvature, target, serving, multiplier)
            effective = effective + ((moved - position[group]) @ own.mT).sum(0)
            position[group] = moved
        yield scale(position, amplitude)


def _prices(effective: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the paper's `w |u|^2 W` and `w u* W` from the effective channel `[t, k]`."""
    gains = abs_squared(effective)
    signal = gains.diagonal().clone()
    interference = 1 + gains.fill_diagonal_(0).sum(0)
    pull = weights * effective.diagonal() / interference
    return weights * signal / interference / (interference + signal), pull


def _within_budget(curvature: Tensor, target: Tensor, serving: Tensor, multiplier: str) -> Tensor:
    """Return `target @ (curvature + multiplier)^-1` for the least multipliers that fit."""
    values, vectors = torch.linalg.eigh(curvature)
    values, rotated = values.clamp_min(0)[:, None], target @ vectors
    demand = abs_squared(rotated)
    axes: tuple[int, ...]
    if multiplier == "bs":
        demand, budget, axes = demand.sum(1, keepdim=True), torch.ones_like(values[..., :1]), (2,)
    else:
        shares = serving / serving.sum(1, keepdim=True).clamp_min(1)
        budget, axes = shares.sum(0)[None, :, None].clamp_min(1e-12), (0, 2)
    # Below this floor, a rank-deficient curvature would amplify rounding errors.
    floor = torch.finfo(values.dtype).eps * values.amax() + 1e-15
    high = (demand.sum(axes, keepdim=True) / budget).sqrt().clamp_min(floor)
    low = floor.expand_as(high)
    for _ in range(_BISECTIONS):
        middle = (low * high).sqrt()
        over = (demand / (values + middle).square()).sum(axes, keepdim=True) > budget
        low, high = torch.where(over, middle, low), torch.where(over, high, middle)
    moved = (rotated * (values + high).reciprocal()) @ vectors.mH
    # Users' budgets do not bound each BS's sum.
    return scale(moved, energy(moved).sum(1, keepdim=True).clamp_min(1).rsqrt())
