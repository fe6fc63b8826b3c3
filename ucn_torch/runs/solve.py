"""Solve one batch, and measure what the result achieves."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ucn_torch import Precoder, Problem, power_used, sum_rate, user_rates
from ucn_torch.runs.batches import Batch
from ucn_torch.runs.network import Network


@dataclass(frozen=True)
class Solved:
    """The results of `N` problems, in the run's order.

    Attributes:
        precoder: `[N, B, K, M]`.
        user_rates: `[N, K]`, unweighted, in bit/s/Hz.
        sum_rates: `[N]`, weighted, in bit/s/Hz.
        power_used: `[N, B]`, in watts.
        history: The sum rate at each iteration, summed over the problems.
        iterations: Summed over the problems.
        converged: How many problems met the solver's tolerance.
        seconds: The time inside the solver.
    """

    precoder: np.ndarray
    user_rates: np.ndarray
    sum_rates: np.ndarray
    power_used: np.ndarray
    history: list[float]
    iterations: int
    converged: int
    seconds: float


def add_histories(first: Sequence[float], second: Sequence[float]) -> list[float]:
    """Add two histories; the one that stopped earlier stays at its last value."""
    if not (first and second):
        return [*first, *second]
    length = max(len(first), len(second))
    padded = [np.pad(history, (0, length - len(history)), "edge") for history in (first, second)]
    return (padded[0] + padded[1]).tolist()


@dataclass(frozen=True, kw_only=True)
class BatchSolver:
    """Solves batches with `method`, which must be on `device` already."""

    method: Precoder
    network: Network
    device: torch.device
    dtype: torch.dtype
    warm_start: bool

    def solve(
        self, batch: Batch, previous: np.ndarray | None, report: Callable[[float], None]
    ) -> Solved:
        """Solve `batch`, calling `report` with the number of its problems done so far.

        `previous` `[B, K, M]` is the precoder of the problem before, which a warm start needs if
        the batch begins inside a drop.
        """
        drops, subcarriers = batch.channels.shape[:2]
        if not self.warm_start:
            return self._solve(
                batch, slice(None), None, lambda share: report(share * batch.problems)
            )
        start = previous[None] if batch.subcarrier and previous is not None else None
        parts: list[Solved] = []
        for index in range(subcarriers):
            parts.append(
                self._solve(
                    batch,
                    slice(index, index + 1),
                    start,
                    lambda share: report((len(parts) + share) * drops),
                )
            )
            start = parts[-1].precoder
        return _interleave(parts)

    @torch.no_grad()
    def _solve(
        self,
        batch: Batch,
        subcarriers: slice,
        start: np.ndarray | None,
        report: Callable[[float], None],
    ) -> Solved:
        problem = self._problem(batch, subcarriers)
        first = None if start is None else torch.from_numpy(start).to(self.device)
        most = max(self.method.iterations, 1)
        began = self._clock()
        solution = self.method.solve(
            problem, start=first, callback=lambda iteration: report(min(iteration / most, 1))
        )
        seconds = self._clock() - began
        sum_rates = _to_numpy(sum_rate(problem, solution.precoder).double())
        if not np.isfinite(sum_rates).all():
            drop = (
                batch.drop + np.isfinite(sum_rates.reshape(len(batch.channels), -1)).all(1).argmin()
            )
            raise ValueError(
                f"the rates of drop {drop} are not finite; check the units of the channels, "
                "power_dbm and noise_dbm, or try dtype=complex128"
            )
        return Solved(
            precoder=_to_numpy(solution.precoder),
            user_rates=_to_numpy(user_rates(problem, solution.precoder)),
            sum_rates=sum_rates,
            power_used=_to_numpy(power_used(solution.precoder).double()),
            history=solution.history.sum(0, dtype=torch.float64).tolist(),
            iterations=int(solution.iterations.sum()),
            converged=int(solution.converged.sum()),
            seconds=seconds,
        )

    def _problem(self, batch: Batch, subcarriers: slice) -> Problem:
        channels = batch.channels[:, subcarriers].to(self.device, self.dtype)
        real = self.dtype.to_real()

        def per_problem(of_drops: Tensor) -> Tensor:
            return of_drops.to(self.device).repeat_interleave(channels.shape[1], dim=0)

        return Problem(
            channels.flatten(0, 1),
            power=self.network.power.to(self.device, real),
            noise=self.network.noise.to(self.device, real),
            serving=per_problem(batch.serving),
            weights=None if batch.weights is None else per_problem(batch.weights).to(real),
        )

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def _interleave(parts: list[Solved]) -> Solved:
    """Join results that each hold one subcarrier of the same drops."""

    def join(arrays: list[np.ndarray]) -> np.ndarray:
        return np.stack(arrays, axis=1).reshape(-1, *arrays[0].shape[1:])

    history: list[float] = []
    for part in parts:
        history = add_histories(history, part.history)
    return Solved(
        precoder=join([part.precoder for part in parts]),
        user_rates=join([part.user_rates for part in parts]),
        sum_rates=join([part.sum_rates for part in parts]),
        power_used=join([part.power_used for part in parts]),
        history=history,
        iterations=sum(part.iterations for part in parts),
        converged=sum(part.converged for part in parts),
        seconds=sum(part.seconds for part in parts),
    )
