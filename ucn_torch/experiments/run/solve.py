"""Solve one batch, and measure what the result achieves."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ucn_torch import Precoder, Problem, Solution, check_precoder, power_used, sum_rate, user_rates
from ucn_torch._support.warnings import BlankChannelWarning
from ucn_torch.experiments.machine import clock
from ucn_torch.experiments.problem_config import ProblemBuilder, Problems
from ucn_torch.experiments.run.batches import Batch
from ucn_torch.experiments.run.plan import SamplePlan
from ucn_torch.experiments.run.warm import Chain, correlation, still_fits
from ucn_torch.hardening import gain_moments
from ucn_torch.precoders.min_power import InfeasibleRatesWarning, MinPowerSolution
from ucn_torch.problem import reachable_users


@dataclass(frozen=True)
class Solved:
    """The results of some problems, in the run's order.

    Attributes:
        arrays: A row for each problem, under the names of `folder.array_layouts`.
        power_used: `[problems, B]`, in watts.
        history: The objective at each iteration, summed over the problems.
        iterations: Summed over the problems.
        converged: How many problems met the solver's tolerance.
        seconds: The time inside the solver.
        totals: Sums over the problems of the figures that only some runs have, by their keys in
            `result.json`.
        chain: Where the warm starts stand after these problems.
    """

    arrays: dict[str, np.ndarray]
    power_used: np.ndarray
    history: list[float]
    iterations: int
    converged: int
    seconds: float
    totals: dict[str, float]
    chain: Chain | None = None


def add_histories(first: Sequence[float], second: Sequence[float]) -> list[float]:
    """Add two histories; the one that stopped earlier stays at its last value."""
    if not (first and second):
        return [*first, *second]
    length = max(len(first), len(second))
    padded = [np.pad(history, (0, length - len(history)), "edge") for history in (first, second)]
    return (padded[0] + padded[1]).tolist()


@dataclass(frozen=True, kw_only=True)
class BatchSolver:
    """Solves batches with `method`, which must be on `device` already.

    `kernels` is the path that its solves take: `native` or `plain`.
    """

    method: Precoder
    builder: ProblemBuilder
    device: torch.device
    dtype: torch.dtype
    warm_start: bool
    fading_draws: bool
    kernels: str

    def solve(
        self, batch: Batch, plan: SamplePlan, chain: Chain | None, report: Callable[[float], None]
    ) -> Solved:
        """Solve `batch`, calling `report` with the number of its problems done so far.

        A warm start goes on from `chain` if the batch begins inside a drop. Samples that are
        solved together have no neighbour to start from.
        """
        drops, subcarriers = batch.channels.shape[:2]
        if not self.warm_start or plan.tied_samples > 1:
            solved = self._solve(batch, plan, None, lambda share: report(share * batch.problems))
            solved.totals.update({"warm_started": 0.0} if self.warm_start else {})
            return solved
        chain = chain if batch.subcarrier else None
        parts: list[Solved] = []
        places: list[np.ndarray] = []
        for index in range(subcarriers):
            part = batch.part(index, index + 1)
            solved, chain = self._solve_along(part, chain)
            parts.append(solved)
            places.append(np.arange(drops) * subcarriers + index)
            report(len(parts) * drops)
        return replace(_join(parts, places), chain=chain)

    def _solve_along(self, batch: Batch, chain: Chain | None) -> tuple[Solved, Chain]:
        """Solve one subcarrier of some drops, warm where their chain still fits."""
        anchor = _to_numpy(batch.known[:, 0]).copy()
        warm = np.zeros(len(anchor), bool)
        if chain is not None:
            warm = still_fits(correlation(chain.anchor, anchor), lambda: self._design(batch))
            anchor[warm] = chain.anchor[warm]
        parts, places = [], [np.flatnonzero(mask) for mask in (warm, ~warm) if mask.any()]
        for drops in places:
            start = chain.previous[drops] if chain and warm[drops[0]] else None
            parts.append(
                self._solve(batch.pick(drops.tolist()), SamplePlan(), start, lambda share: None)
            )
        solved = _join(parts, places)
        solved.totals["warm_started"] = float(warm.sum())
        return solved, Chain(solved.arrays["precoder"], anchor)

    @contextmanager
    def timed(self) -> Iterator[list[float]]:
        """Yield a list that gets the seconds which the block took, less those of compiling."""
        seconds: list[float] = []
        began = clock(self.device)
        with _timing_compilation(self.kernels) as compiling:
            yield seconds
        seconds.append(clock(self.device) - began - sum(compiling))

    def _design(self, batch: Batch) -> Problem:
        with without_warnings_of_blanks():
            return batch.problems_of(self.builder, self.device, self.dtype).design

    def coverage(self, batch: Batch) -> dict[str, np.ndarray]:
        """Return the arrays that say who can be reached, without solving."""
        with without_warnings_of_blanks():
            return _coverage(batch.problems_of(self.builder, self.device, self.dtype).truth)

    @torch.no_grad()
    def _solve(
        self,
        batch: Batch,
        plan: SamplePlan,
        start: np.ndarray | None,
        report: Callable[[float], None],
    ) -> Solved:
        first = None if start is None else torch.from_numpy(start).to(self.device)
        most = max(self.method.iterations, 1)
        with without_warnings_of_blanks():
            problems = batch.problems_of(self.builder, self.device, self.dtype)
            design = problems.design
            if plan.tied_samples > 1:
                design = batch.over_samples(
                    self.builder, plan.design_subcarriers, self.device, self.dtype
                )
            with self.timed() as seconds:
                solution = self.method.solve(
                    design, start=first, callback=lambda done: report(min(done / most, 1))
                )
        _check_feasible(design, solution.precoder, batch)
        stored = precoder = solution.precoder
        # From here on, each subcarrier or draw is a problem again, with its group's precoder.
        samples, truth = batch.problems // len(precoder), problems.truth
        if design.samples is not None:
            groups = torch.arange(samples, device=self.device) // self.builder.group_size
            stored, precoder = precoder.flatten(0, 1), precoder[:, groups].flatten(0, 1)
        rates = user_rates(truth, precoder)
        sum_rates = _checked_sum_rates((rates * truth.weights).sum(-1), batch)
        tensors = {"precoder": stored, "user_rates": rates}
        if isinstance(solution, MinPowerSolution):
            tensors |= {"feasible": solution.feasible, "power_lower_bound": solution.lower_bound}
            tensors["total_power"] = solution.history[:, -1]
        if self.fading_draws or design.rate == "hardening":
            # A precoder for the bound has its phases set, and a group has one for all its draws.
            has_phases = design.rate == "hardening" or self.builder.group_size > 1
            known = None if has_phases else problems.design.channels
            tensors |= gain_moments(truth, precoder, known=known)._asdict()
        arrays = {name: _to_numpy(tensor) for name, tensor in tensors.items()}
        return Solved(
            arrays=arrays | _coverage(truth) | {"sum_rates": sum_rates},
            power_used=_to_numpy(power_used(precoder, streams=truth.streams).double()),
            history=(samples * solution.history.sum(0, dtype=torch.float64)).tolist(),
            iterations=samples * int(solution.iterations.sum()),
            converged=samples * int(solution.converged.sum()),
            seconds=seconds[0],
            totals=_totals(problems, solution._replace(precoder=precoder)),
        )


@contextmanager
def without_warnings_of_blanks() -> Iterator[None]:
    """Warnings count within a batch. The run warns once instead, by the drops' numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BlankChannelWarning)
        warnings.simplefilter("ignore", InfeasibleRatesWarning)
        warnings.filterwarnings("ignore", "no serving BS can reach")
        yield


@contextmanager
def _timing_compilation(kernels: str) -> Iterator[list[float]]:
    """Collect the seconds that kernels take to compile or load, which they do on first use."""
    seconds: list[float] = []
    if kernels != "native":
        yield seconds
        return
    from numba.core.event import install_timer

    with install_timer("numba:compiler_lock", seconds.append):
        yield seconds


def _coverage(problem: Problem) -> dict[str, np.ndarray]:
    blank = (problem.channels == 0).flatten(1).all(1)
    return {"blank": _to_numpy(blank), "reachable": _to_numpy(reachable_users(problem))}


def _check_feasible(problem: Problem, precoder: Tensor, batch: Batch) -> None:
    """Name the drop where the precoder breaks a limit or leaves its clusters."""
    samples = batch.problems // problem.batch_shape[0]
    try:
        check_precoder(problem, precoder)
    except ValueError as error:
        # Its message counts within the batch.
        message = re.sub(
            r"instance \[(\d+)\]",
            lambda found: f"drop {batch.drop_of(int(found[1]) * samples)}",
            str(error),
        )
        raise ValueError(f"the method's result cannot be scored: {message}") from error


def _checked_sum_rates(rates: Tensor, batch: Batch) -> np.ndarray:
    sum_rates = _to_numpy(rates.double())
    if not np.isfinite(sum_rates).all():
        drop = batch.drop_of(int(np.isfinite(sum_rates).argmin()))
        raise ValueError(
            f"the rates of drop {drop} are not finite; check the units of the channels, "
            "power_dbm and noise_dbm, or try dtype=complex128"
        )
    return sum_rates


def _totals(problems: Problems, solution: Solution) -> dict[str, float]:
    figures = {}
    if problems.design is not problems.truth:
        figures["sum_rate_on_estimates"] = sum_rate(problems.design, solution.precoder)
    if (bound := getattr(solution, "upper_bound", None)) is not None:
        figures["least_rate_upper_bound"] = bound
    return {name: values.sum(dtype=torch.float64).item() for name, values in figures.items()}


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


def _join(parts: list[Solved], places: list[np.ndarray]) -> Solved:
    """Join results, putting the problems of each at its `places`."""
    order = np.concatenate(places).argsort()

    def join(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays)[order]

    history: list[float] = []
    for part in parts:
        history = add_histories(history, part.history)
    return Solved(
        arrays={name: join([part.arrays[name] for part in parts]) for name in parts[0].arrays},
        power_used=join([part.power_used for part in parts]),
        history=history,
        iterations=sum(part.iterations for part in parts),
        converged=sum(part.converged for part in parts),
        seconds=sum(part.seconds for part in parts),
        totals={name: sum(part.totals[name] for part in parts) for name in parts[0].totals},
    )
