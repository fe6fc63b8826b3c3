"""The one loop: it drives any method's step, keeps the best point, and decides when to stop."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from ucn_torch._support.checks import has_values
from ucn_torch._support.precision import full_precision
from ucn_torch._support.tensors import select
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.stopping import StoppingRule
from ucn_torch.solvers.kernels import untracked

Callback = Callable[[int], None]


class State(Protocol):
    @property
    def point(self) -> Point: ...


StateT = TypeVar("StateT", bound=State)


class Stepper(Protocol[StateT]):
    """An iterative method on one network. It never changes a state in place."""

    def begin(self, position: Tensor) -> StateT: ...

    def step(self, state: StateT, index: int) -> StateT: ...


class Outcome(NamedTuple):
    """What a method found.

    Attributes:
        position: the best link vector met.
        trajectory: the objective in nats at the start and after each step, `[N, steps + 1]`.
        iterations: the steps that each instance took, `[N]`.
        converged: bool `[N]`.
    """

    position: Tensor
    trajectory: Tensor
    iterations: Tensor
    converged: Tensor

    def extended(self, length: int) -> "Outcome":
        """Repeat the trajectory's last entry up to `length`."""
        missing = length - self.trajectory.shape[1]
        return self._replace(trajectory=pad(self.trajectory, (0, missing), "replicate"))


def iterate(
    network: Network,
    stepper: Stepper[StateT],
    position: Tensor,
    *,
    iterations: int,
    incumbent: Point | None = None,
    stopping: StoppingRule | None = None,
    recompute: bool = False,
    callback: Callback | None = None,
) -> Outcome:
    """Step from `position`. An instance that has converged keeps its result while others go on.

    An `incumbent` counts as the start in place of `position`.
    """
    state = stepper.begin(position)
    first = state.point if incumbent is None else incumbent
    best_position, best_value = first.position, first.value
    # One growing tensor: a small new one kept per step would fragment the heap.
    trajectory = best_value[:, None]
    converged = torch.zeros_like(best_value, dtype=torch.bool)
    steps = torch.zeros_like(best_value, dtype=torch.int64)

    def repeatable_step(state: StateT, index: int) -> StateT:
        with full_precision(position.device):
            return stepper.step(state, index)

    for index in range(iterations):
        # What the first step derives from the network is kept, so it cannot be repeated.
        if recompute and index and torch.is_grad_enabled():
            state = checkpoint(
                repeatable_step, state, index, use_reentrant=False, preserve_rng_state=False
            )
        else:
            with untracked():
                state = stepper.step(state, index)
        point, running = state.point, ~converged
        improved = running & (point.value >= best_value)
        best_position = select(improved, point.position, best_position)
        best_value = torch.where(improved, point.value, best_value)
        value = torch.where(running, point.value, trajectory[:, -1])
        trajectory = torch.cat([trajectory, value[:, None]], 1)
        steps = steps + running
        if callback is not None:
            callback(index + 1)
        if stopping is not None:
            converged = converged | stopping.is_met(network, point, best_value, running)
            if has_values(converged) and converged.all():
                break
    return Outcome(best_position, trajectory, steps, converged)
