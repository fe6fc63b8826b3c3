"""For the study only: what else the paper's WMMSE update may mean. Never a baseline."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ucn_torch._support.tensors import abs_squared, energy, scale
from ucn_torch.experiments.paper.study_rzf import unit_channels
from ucn_torch.problem import Problem

ORDERS = {"in_turn": "in turn", "at_once": "at once"}
MULTIPLIERS = {"bs": "multiplier per BS", "user": "multiplier per user"}

# On a logarithmic scale, these settle a multiplier to single precision.
_BISECTIONS = 26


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
