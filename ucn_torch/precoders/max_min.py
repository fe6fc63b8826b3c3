"""The precoder with the best least rate."""

import math
import warnings
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, check_number, has_values
from ucn_torch._support.memory import require_memory
from ucn_torch._support.tensors import scale
from ucn_torch._support.torch_internals import is_transformed
from ucn_torch._support.warnings import warn_of_unreachable
from ucn_torch.precoders.base import Precoder, UnsupportedFieldError
from ucn_torch.problem import Problem, reachable_users
from ucn_torch.solvers.baselines.max_min import Certified, max_min
from ucn_torch.solvers.core.loop import Callback
from ucn_torch.solvers.core.scaling import network_of


class MaxMinSolution(NamedTuple):
    """The fields of a `Solution`, whose values are here the least user rate, and a certificate.

    Attributes:
        converged: bool `[...]`, whether `upper_bound` is within `gap` of the rate.
        upper_bound: no precoder has a higher least rate, in bit/s/Hz, `[...]`.
    """

    precoder: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    trajectory: Tensor
    upper_bound: Tensor


class MaxMinPrecoder(Precoder):
    """The globally best least rate, for known channels, single-antenna users and any clusters.

    It solves in double precision, by uplink-downlink duality, and needs no start. Users with weight
    0, or that no serving BS can reach, are left out. The result carries no gradient.

    Args:
        gap: stop an instance once its upper bound is at most this share above its least rate.
        iterations: the most to take. A warning tells if they were too few.
    """

    _differentiable = False
    # Of `rx_antennas` it takes only 1, which `_counted_users` checks.
    _supported = ("antenna_power", "rx_antennas")

    def __init__(self, *, gap: float = 1e-3, iterations: int = 100) -> None:
        super().__init__()
        self.gap = check_number("gap", gap, minimum=1e-6)
        self.iterations = check_int("iterations", iterations)

    def extra_repr(self) -> str:
        return f"gap={self.gap}, iterations={self.iterations}"

    def solve(  # type: ignore[override]
        self, problem: Problem, *, start: Tensor | None = None, callback: Callback | None = None
    ) -> MaxMinSolution:
        """Solve `problem`. `start` is ignored, and `callback` gets each iteration's number."""
        return MaxMinSolution(*super().solve(problem, start=start, callback=callback))  # type: ignore[call-arg]

    def _remedy(self, field: str) -> str:
        if field == "objective":
            return "it maximises the minimum rate, so leave objective at its default"
        return "its bound is for one snapshot with perfect CSI; use objective=proportional_fair"

    def _require_memory(self, problem: Problem) -> None:
        stations, users = problem.serving.shape[-2:]
        antennas, count = problem.channels.shape[-1], problem.batch_shape.numel()
        limits = stations * (1 if problem.antenna_power is None else antennas + 1)
        # Real numbers in the copies of Newton's matrix, of the channels and of the Gram matrices.
        entries = 7 * (2 * users + limits) ** 2 + stations * users * (12 * antennas + 2 * users)
        require_memory(
            8 * count * entries, f"max-min for {count} x ({users} users, {limits} limits)"
        )

    def _solve_problem(
        self, problem: Problem, start: Tensor | None, callback: Callback | None
    ) -> MaxMinSolution:
        counted = _counted_users(problem).reshape(-1, problem.weights.shape[-1])
        # On small networks, autograd's bookkeeping of views is a fifth of the time.
        plain = has_values(counted) and not is_transformed()
        with torch.inference_mode() if plain else nullcontext():
            network = network_of(problem.to(torch.complex128))
            found = max_min(network, counted, self.gap, self.iterations, callback)
        found = Certified(*(field.clone() for field in found))
        if has_values(found.converged) and (unmet := int((~found.converged).sum())):
            warnings.warn(
                f"max-min did not close gap={self.gap:g} in {self.iterations} iterations on "
                f"{unmet} of {len(counted)} instances; solve(problem).upper_bound still holds",
                stacklevel=1,
            )
        batch, real = problem.batch_shape, problem.weights.dtype
        precoder = scale(found.precoder, network.amplitude).to(problem.channels.dtype)
        trajectory = (found.trajectory / math.log(2)).to(real).view(*batch, -1)
        # Rounding must not take the bound below the optimum.
        bound = found.bound * ((1 + 1e-12 + torch.finfo(real).eps) / math.log(2))
        return MaxMinSolution(
            precoder.reshape(problem.precoder_shape),
            trajectory.nan_to_num(0.0).cummax(-1).values,
            found.iterations.view(batch),
            found.converged.view(batch),
            trajectory,
            bound.to(real).view(batch),
        )

    def _blank_solution(self, problem: Problem) -> MaxMinSolution:
        bound = problem.weights.new_zeros(problem.batch_shape)
        return MaxMinSolution(*super()._blank_solution(problem), upper_bound=bound)  # type: ignore[misc]


def _counted_users(problem: Problem) -> Tensor:
    """Return bool `[..., K]`, or refuse users for whom the least rate is not what is solved."""
    if (problem.rx_antennas or 1) > 1:
        raise UnsupportedFieldError(
            "MaxMinPrecoder does not support rx_antennas: with several antennas a user the problem "
            "is not convex; objective=proportional_fair takes them"
        )
    weights, reachable = problem.weights, reachable_users(problem)
    wanted = weights > 0
    if has_values(weights):
        if (wanted & (weights != weights.amax(-1, keepdim=True))).any():
            raise UnsupportedFieldError(
                "MaxMinPrecoder does not support weights that differ: it gives all users one rate, "
                "and leaves out those of weight 0; objective=proportional_fair takes any weights"
            )
        warn_of_unreachable(wanted & ~reachable, by="max-min", of="least rate")
    return wanted & reachable
