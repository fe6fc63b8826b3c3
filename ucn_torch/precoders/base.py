"""What every precoder layer shares: the call, and the result."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ucn_torch._compile import is_compiled
from ucn_torch._support.checks import refuse_vmap
from ucn_torch._support.fields import common_batch
from ucn_torch._support.precision import full_precision, hold_in_backward
from ucn_torch.precoders.compiled import register_layer, solve_as_operator
from ucn_torch.precoders.implicit import detached
from ucn_torch.problem import (
    SAMPLE_FIELDS,
    Problem,
    as_precoder,
    flatten_problem,
    optional_fields,
)
from ucn_torch.rates import objective_value
from ucn_torch.solvers.core.loop import Callback, Outcome
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.kernels import native_kernels

# The optional fields that a method gets from the network's rates, gradient and BS limits alone.
RATE_FIELDS = ("objective", "rx_antennas", "error_covariance", "error_variance", *SAMPLE_FIELDS)


class UnsupportedFieldError(ValueError):
    """A method does not support a field of the problem."""


class Solution(NamedTuple):
    """The result of `Precoder.solve`. Values are of the problem's objective, in bit/s/Hz.

    Attributes:
        precoder: the best precoder met, `[..., B, K, M]`, zero where a BS does not serve.
        history: the best value so far, `[..., n + 1]`, from the start to the result.
        iterations: the iterations that each instance took, `[...]`.
        converged: bool `[...]`, whether `tolerance` was met. If not, more iterations may gain.
        trajectory: the value of each iterate, `[..., n + 1]`. Unlike `history`, it can fall.

    Examples:
        >>> solution = WMMSEPrecoder(iterations=10).solve(problem)
        >>> torch.allclose(solution.history[-1], sum_rate(problem, solution.precoder))
        True
    """

    precoder: Tensor
    history: Tensor
    iterations: Tensor
    converged: Tensor
    trajectory: Tensor


class Precoder(nn.Module):
    """The type of all precoder layers: `layer(problem)` returns the precoder `[..., B, K, M]`.

    For a method of your own, subclass it and write `forward(self, problem)`; `solve` then works.
    A `forward(self, problem, *, start=None)` also gets the `start` that `solve` is given.

    Attributes:
        iterations: the most iterations that the method takes; 0 for a closed form.

    Examples:
        >>> class HalfPower(Precoder):
        ...     def forward(self, problem):
        ...         return MRTPrecoder()(problem) / 2**0.5
        >>> power_used(HalfPower().solve(problem).precoder).round()
        tensor([5., 5., 5.])
    """

    iterations = 0
    # A method whose result jumps as the problem changes has no gradient, rather than a wrong one.
    _differentiable: ClassVar[bool] = True
    # The optional fields of a `Problem` that the method supports. It refuses every other one.
    _supported: ClassVar[tuple[str, ...]] = ()
    _computation: ClassVar[tuple[str, tuple[str, ...]] | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._computation = register_layer(cls)

    def forward(self, problem: Problem, *, start: Tensor | None = None) -> Tensor:
        if not self._has_solver() and type(self).solve is Precoder.solve:
            raise NotImplementedError(f"{type(self).__name__} needs a forward(self, problem)")
        return self.solve(problem, start=start).precoder

    def solve(
        self, problem: Problem, *, start: Tensor | None = None, callback: Callback | None = None
    ) -> Solution:
        """Solve `problem`.

        Args:
            problem: what to solve.
            start: a precoder to start from, in place of the method's own start. It is cut to the
                clusters and scaled into the limits. Closed forms ignore it.
            callback: called with the number of each finished iteration, from 1.
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"a precoder layer takes a Problem, got {type(problem).__name__}")
        if not self._has_solver():
            return self._solve_by_forward(problem, start)
        self._check_fields(problem)
        if start is not None:
            start = _as_start(problem, start)
        if 0 in problem.batch_shape:
            return self._blank_solution(problem)
        if not self._differentiable:
            problem = detached(problem)
            start = None if start is None else start.detach()
        if is_compiled():
            return solve_as_operator(self, problem, start, callback)
        return self._solve_precisely(problem, start, callback)

    def _solve_by_forward(self, problem: Problem, start: Tensor | None) -> Solution:
        """Run a user's own `forward`, with `start` if it takes one."""
        if start is not None and _takes_start(self.forward):
            found = self(problem, start=_as_start(problem, start))
        else:
            found = self(problem)
        precoder = as_precoder(problem, found, "forward's result")
        value = objective_value(problem, precoder)
        steps = torch.zeros_like(value, dtype=torch.int64)
        return Solution(precoder, value[..., None], steps, steps == 0, value[..., None])

    def _solve_precisely(
        self, problem: Problem, start: Tensor | None, callback: Callback | None
    ) -> Any:
        self._require_memory(problem)
        inputs = [*flatten_problem(problem)[0], *([] if start is None else [start])]
        for name, parameter in self._weights().items():
            refuse_vmap(name, parameter)
            inputs.append(parameter)
        with full_precision(problem.channels.device), native_kernels(inputs):
            solution = self._solve_problem(problem, start, callback)
        hold_in_backward(solution, inputs)
        return solution

    def _solve_problem(
        self, problem: Problem, start: Tensor | None, callback: Callback | None
    ) -> Any:
        """Return the solution. A method that needs the problem in watts overrides this."""
        network, batch = network_of(problem), problem.batch_shape
        if start is not None:
            start = network.to_position(start.reshape(*network.serving.shape, -1))
        outcome = self._solve(network, start, callback)
        precoder = network.to_precoder(outcome.position).reshape(problem.precoder_shape)
        trajectory = outcome.trajectory / math.log(2)
        # A step that overflowed is never the best one.
        history = trajectory.nan_to_num(0.0).cummax(-1).values
        history, trajectory = (
            network.ties.of_instances(values).view(*batch, -1) for values in (history, trajectory)
        )
        iterations = outcome.iterations.view(*batch, -1).amax(-1)
        converged = outcome.converged.view(*batch, -1).all(-1)
        return Solution(precoder, history, iterations, converged, trajectory)

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        raise NotImplementedError

    def _has_solver(self) -> bool:
        kind = type(self)
        return (
            kind._solve is not Precoder._solve or kind._solve_problem is not Precoder._solve_problem
        )

    def _weights(self) -> dict[str, Tensor]:
        """Return the learned tensors that a solve reads, by their attributes' names."""
        return {}

    def _supported_fields(self) -> tuple[str, ...]:
        """Return `_supported`. A method whose options change it overrides this."""
        return self._supported

    def _remedy(self, field: str) -> str:
        """Return what to do about a field that this method does not support."""
        return "use the curvature mass or WMMSE"

    def _check_fields(self, problem: Problem) -> None:
        for name in optional_fields(problem):
            if name not in self._supported_fields():
                raise UnsupportedFieldError(
                    f"{type(self).__name__} does not support {name}: {self._remedy(name)}"
                )

    def _require_memory(self, problem: Problem) -> None:
        """Refuse a problem for which this method needs more than `Problem` has checked."""

    def _blank_solution(self, problem: Problem) -> Any:
        """Return zeros in the shapes of a solution that takes all its iterations."""
        batch, like = problem.batch_shape, problem.weights
        return Solution(
            problem.channels.new_zeros(problem.precoder_shape),
            like.new_zeros((*batch, self.iterations + 1)),
            like.new_zeros(batch, dtype=torch.int64),
            like.new_zeros(batch, dtype=torch.bool),
            like.new_zeros((*batch, self.iterations + 1)),
        )


def _takes_start(forward: Callable[..., Any]) -> bool:
    parameters = inspect.signature(forward).parameters.values()
    return any(each.name == "start" or each.kind is each.VAR_KEYWORD for each in parameters)


def _as_start(problem: Problem, start: Tensor) -> Tensor:
    start, shape = as_precoder(problem, start, "start"), problem.precoder_shape
    if common_batch(start=start.shape, problem=shape) != shape:
        raise ValueError(
            f"start has shape {list(start.shape)}, a larger batch than the problem's {list(shape)}"
        )
    return start.expand(shape)
