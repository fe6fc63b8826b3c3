"""Greedy zero forcing with water-filling: the reference for a BS with more users than antennas."""

import torch
from torch import Tensor

from ucn_torch.precoders.base import Precoder
from ucn_torch.problem import Problem


class GreedyZeroForcing(Precoder):
    """Adds the user that raises the sum rate most, while any does (Dimic and Sidiropoulos, 2005).

    It takes one BS and unit weights, and shares no code with the solver's own choice of users.
    """

    def forward(self, problem: Problem, *, start: Tensor | None = None) -> Tensor:
        *_, stations, users, antennas = problem.channels.shape
        if stations != 1:
            raise ValueError(f"greedy zero forcing takes one BS, not {stations}")
        channels = problem.channels.to(torch.complex128) * problem.noise.rsqrt()[..., None, :, None]
        instances = zip(channels.reshape(-1, users, antennas), problem.power.flatten(), strict=True)
        precoder = torch.stack([_solve(*instance) for instance in instances])
        return precoder.view(problem.precoder_shape).to(problem.channels.dtype)


def _solve(channels: Tensor, power: Tensor) -> Tensor:
    chosen: list[int] = []
    best, precoder = 0.0, torch.zeros_like(channels)
    for _ in range(min(channels.shape)):
        sets = [[*chosen, user] for user in range(len(channels)) if user not in chosen]
        rows = channels[torch.tensor(sets)]
        directions = torch.linalg.solve(rows @ rows.mH, rows).conj()
        costs = directions.abs().square().sum(2)
        snrs = _water_filling(costs, power) / costs
        rate, winner = snrs.log1p().sum(1).max(0)
        if rate <= best:
            break
        best, chosen = rate.item(), sets[winner]
        precoder[chosen] = directions[winner] * snrs[winner, :, None].sqrt()
    return precoder


def _water_filling(costs: Tensor, power: Tensor) -> Tensor:
    """Return the powers `[set, user]`, where a unit of SNR takes `costs` of them."""
    counts = torch.arange(1, costs.shape[1] + 1, device=costs.device)
    level = ((power + costs.sort(1).values.cumsum(1)) / counts).amin(1, keepdim=True)
    return (level - costs).clamp_min(0)
