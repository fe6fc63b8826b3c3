"""The precoder with the highest minimum rate."""

import math
from typing import NamedTuple

from torch import Tensor

from ucn_torch._support.checks import has_values
from ucn_torch._support.warnings import warn_of_unreachable
from ucn_torch.precoders.base import UnsupportedFieldError
from ucn_torch.precoders.duality import DualityPrecoder, rounding
from ucn_torch.problem import Problem, reachable_users
from ucn_torch.solvers.baselines.max_min import max_min
from ucn_torch.solvers.core.loop import Callback


class MaxMinSolution(NamedTuple):
    """The fields of a `Solution`, whose values are here the minimum user rate, and a certificate.

    Attributes:
        converged: bool `[...]`, whether `upper_bound` is within `gap` of the rate.
        upper_bound: no precoder has a higher minimum rate, in bit/s/Hz, `[...]`.

    Examples:
        >>> found = MaxMinPrecoder(gap=0.01).solve(problem)
        >>> bool(found.upper_bound <= 1.01 * found.history[-1])
        True
    """

    precoder: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    trajectory: Tensor
    upper_bound: Tensor


class MaxMinPrecoder(DualityPrecoder):
    """The globally highest minimum rate, for perfect CSI, single-antenna users and any clusters.

    It solves in double precision, by uplink-downlink duality, and needs no start. Users with weight
    0, or that no serving BS can reach, are left out. The result carries no gradient.

    Args:
        gap: stop an instance once its upper bound is at most this share above its minimum rate.
        iterations: the most to take. A warning tells if they were too few.

    Examples:
        >>> found = MaxMinPrecoder().solve(problem)
        >>> bool(user_rates(problem, found.precoder).min() <= found.upper_bound)
        True
    """

    _name, _bound = "max-min", "upper_bound"

    def solve(  # type: ignore[override]
        self, problem: Problem, *, start: Tensor | None = None, callback: Callback | None = None
    ) -> MaxMinSolution:
        """Solve `problem`. `start` is ignored, and `callback` gets each iteration's number."""
        return MaxMinSolution(*super().solve(problem, start=start, callback=callback))  # type: ignore[call-arg]

    def _remedy(self, field: str) -> str:
        if field == "objective":
            return "it maximises the minimum rate, so leave objective at its default"
        if field.startswith("error"):
            return "its bound is for perfect CSI; use objective=proportional_fair"
        return (
            "its bound is for one snapshot; pass the samples as a batch to make each fair by "
            "itself, or use objective=proportional_fair"
        )

    def _solve_problem(
        self, problem: Problem, start: Tensor | None, callback: Callback | None
    ) -> MaxMinSolution:
        counted = _counted_users(problem).reshape(-1, problem.weights.shape[-1])
        precoder, trajectory, iterations, converged, bound = self._certified(
            problem, lambda network: max_min(network, counted, self.gap, self.iterations, callback)
        )
        self._warn_unless(converged)
        real = problem.weights.dtype
        trajectory = (trajectory / math.log(2)).to(real)
        history = trajectory.nan_to_num(0.0).cummax(-1).values
        bound = (bound * ((1 + rounding(real)) / math.log(2))).to(real)
        return MaxMinSolution(precoder, history, iterations, converged, trajectory, bound)

    def _blank_solution(self, problem: Problem) -> MaxMinSolution:
        bound = problem.weights.new_zeros(problem.batch_shape)
        return MaxMinSolution(*super()._blank_solution(problem), upper_bound=bound)  # type: ignore[misc]


def _counted_users(problem: Problem) -> Tensor:
    """Return bool `[..., K]`, or refuse weights that differ."""
    weights, reachable = problem.weights, reachable_users(problem)
    wanted = weights > 0
    if has_values(weights):
        if (wanted & (weights != weights.amax(-1, keepdim=True))).any():
            raise UnsupportedFieldError(
                "MaxMinPrecoder does not support weights that differ: it gives all users one rate, "
                "and leaves out those of weight 0; objective=proportional_fair takes any weights"
            )
        warn_of_unreachable(wanted & ~reachable, by="max-min", of="minimum rate")
    return wanted & reachable
