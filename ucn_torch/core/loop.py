"""The one loop: it drives any method's step, keeps the best point, and decides when to stop."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ucn_torch._checks import has_values
from ucn_torch._tensors import select
from ucn_torch.core.links import joined
from ucn_torch.core.network import Network, Point
from ucn_torch.core.stopping import StoppingRule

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
        trajectory: the rate in nats at the start and after each step, `[N, steps + 1]`.
        iterations: the steps that each instance took, `[N]`.
        converged: bool `[N]`.
    """

    position: Tensor
    trajectory: Tensor
    iterations: Tensor
    converged: Tensor


def iterate(
    network: Network,
    stepper: Stepper[StateT],
    position: Tensor,
    *,
    iterations: int,
    stopping: StoppingRule | None = None,
    recompute: bool = False,
    callback: Callback | None = None,
) -> Outcome:
    """Step from `position`. An instance that has converged keeps its result while others go on."""
    state = stepper.begin(position)
    best_position, best_rate = position, state.point.rate
    # One growing tensor: a small new one kept per step would fragment the heap.
    trajectory = best_rate[:, None]
    converged = torch.zeros_like(best_rate, dtype=torch.bool)
    steps = torch.zeros_like(best_rate, dtype=torch.int64)
    for index in range(iterations):
        if recompute and torch.is_grad_enabled():
            state = checkpoint(
                stepper.step, state, index, use_reentrant=False, preserve_rng_state=False
            )
        else:
            state = stepper.step(state, index)
        point, running = state.point, ~converged
        improved = running & (point.rate >= best_rate)
        best_position = select(improved, joined(point.position), best_position)
        best_rate = torch.where(improved, point.rate, best_rate)
        rate = torch.where(running, point.rate, trajectory[:, -1])
        trajectory = torch.cat([trajectory, rate[:, None]], 1)
        steps = steps + running
        if callback is not None:
            callback(index + 1)
        if stopping is not None:
            converged = converged | stopping.is_met(network, point, best_rate, running)
            if has_values(converged) and converged.all():
                break
    return Outcome(best_position, trajectory, steps, converged)
