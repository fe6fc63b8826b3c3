"""The precoder that gives each user its rate with the least power."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import check_finite, first_index, has_values
from ucn_torch._support.tensors import as_tensor
from ucn_torch.precoders.duality import DualityPrecoder, rounding
from ucn_torch.problem import Problem, reachable_users
from ucn_torch.solvers.baselines.min_power import min_power
from ucn_torch.solvers.core.loop import Callback


class InfeasibleRatesWarning(UserWarning):
    """The precoder does not give every user its rate."""


class MinPowerSolution(NamedTuple):
    """The fields of a `Solution`, with the total power in watts as values, and a certificate.

    Attributes:
        history: the power of the best precoder so far, `[..., n + 1]`. Until one meets the rates,
            the best is the nearest.
        converged: bool `[...]`, whether the power is within `gap` of `lower_bound`; or, for rates
            that cannot be met, whether the precoder is within `gap` of the nearest.
        feasible: bool `[...]`, whether the precoder gives every user its rate.
        lower_bound: no precoder within the limits meets the rates with less power, in watts,
            `[...]`. It is infinite once it is proved that none meets them.

    Examples:
        >>> one_link = Problem(np.array([[[1j]]]), power=10.0, noise=1.0)
        >>> round(MinPowerPrecoder(rates=2.0).solve(one_link).lower_bound.item(), 1)
        3.0
    """

    precoder: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    trajectory: Tensor
    feasible: Tensor
    lower_bound: Tensor


class MinPowerPrecoder(DualityPrecoder):
    """The globally least total power that gives each user its rate, within the power limits.

    It minimises `sum(abs(precoder) ** 2)` subject to `log2(1 + SINR_k) >= rates[k]`, for perfect
    CSI, single-antenna users and any clusters. Weights play no part. It solves in double precision,
    by uplink-downlink duality, and needs no start. The result carries no gradient.

    Where the rates cannot be met, `feasible` is false and a warning says so. The precoder is then
    the one within the limits that gives every user the largest share of its rate. A user that no
    serving BS can reach makes its instance infeasible, and the others are served without it.

    Args:
        rates: in bit/s/Hz, a number or `[..., K]`. A user with rate 0 is not served.
        gap: stop an instance once its power is at most this share above its lower bound.
        iterations: the most to take. A warning tells if they were too few.

    Examples:
        >>> found = MinPowerPrecoder(rates=0.5).solve(problem)
        >>> bool(found.feasible and found.lower_bound <= power_used(found.precoder).sum())
        True
    """

    _name, _bound = "min-power", "lower_bound"

    def __init__(self, *, rates: Any = 1.0, gap: float = 1e-3, iterations: int = 100) -> None:
        super().__init__(gap=gap, iterations=iterations)
        # Plain numbers suit any device, and `torch.compile` rebuilds a layer from them.
        self.rates = _checked_rates(rates).tolist()

    def extra_repr(self) -> str:
        rates = "[...]" if isinstance(self.rates, list) else self.rates
        return f"rates={rates}, {super().extra_repr()}"

    def solve(  # type: ignore[override]
        self, problem: Problem, *, start: Tensor | None = None, callback: Callback | None = None
    ) -> MinPowerSolution:
        """Solve `problem`. `start` is ignored, and `callback` gets each iteration's number."""
        return MinPowerSolution(*super().solve(problem, start=start, callback=callback))  # type: ignore[call-arg]

    def _remedy(self, field: str) -> str:
        if field == "objective":
            return "it minimises the power, so leave objective at its default"
        if field.startswith("error"):
            return "its rates and bound are for perfect CSI, so leave the errors out"
        return (
            "its bound is for one snapshot; pass the samples as a batch to meet the rates on each"
        )

    def _solve_problem(
        self, problem: Problem, start: Tensor | None, callback: Callback | None
    ) -> MinPowerSolution:
        rates, reachable = self._rates_of(problem), reachable_users(problem)
        in_nats = (math.log(2) * rates * reachable).reshape(-1, rates.shape[-1])
        precoder, history, iterations, converged, trajectory, feasible, bound = self._certified(
            problem,
            lambda network: min_power(network, in_nats, self.gap, self.iterations, callback),
        )
        stranded = ((rates > 0) & ~reachable).any(-1)
        feasible, real = feasible & ~stranded, problem.weights.dtype
        bound = (bound * (1 - rounding(real))).masked_fill(stranded, torch.inf).to(real)
        self._warn_unless(converged)
        if has_values(feasible) and not feasible.all():
            _warn_of_infeasible(feasible, bound.isinf(), stranded)
        history, trajectory = history.to(real), trajectory.to(real)
        return MinPowerSolution(
            precoder, history, iterations, converged, trajectory, feasible, bound
        )

    def _rates_of(self, problem: Problem) -> Tensor:
        """Return the rates as `[..., K]`."""
        shape = problem.weights.shape
        rates = torch.tensor(self.rates, dtype=torch.float64, device=problem.channels.device)
        sizes = zip(reversed(rates.shape), reversed(shape), strict=False)
        if rates.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"rates has shape {list(rates.shape)}, but the problem needs a number or a shape "
                f"that broadcasts to {list(shape)}: [..., users]"
            )
        return rates.expand(shape)

    def _blank_solution(self, problem: Problem) -> MinPowerSolution:
        blank = super()._blank_solution(problem)
        bound = problem.weights.new_zeros(problem.batch_shape)
        return MinPowerSolution(*blank, feasible=bound > 0, lower_bound=bound)  # type: ignore[misc]


def _checked_rates(value: Any) -> Tensor:
    rates = as_tensor("rates", value).detach()
    if rates.is_complex() or rates.dtype == torch.bool:
        raise TypeError(f"rates must be real numbers, in bit/s/Hz, got {rates.dtype}")
    check_finite("rates", rates)
    if (rates < 0).any():
        raise ValueError(f"rates cannot be negative, got {rates.min().item():g} bit/s/Hz")
    return rates.cpu().double()


def _warn_of_infeasible(feasible: Tensor, proved: Tensor, stranded: Tensor) -> None:
    where = ""
    if feasible.ndim:
        where = (
            f" on {int((~feasible).sum())} of {feasible.numel()} instances (the first at index "
            f"{first_index(~feasible)})"
        )
    verdict = "cannot be met" if (feasible | proved).all() else "were not met"
    cause = ", and no serving BS can reach some user" if stranded.any() else ""
    warnings.warn(
        f"the rates {verdict} within the power limits{where}{cause}: the precoder comes as near "
        "as it can, and solve(problem).feasible is false",
        InfeasibleRatesWarning,
        stacklevel=1,
    )
