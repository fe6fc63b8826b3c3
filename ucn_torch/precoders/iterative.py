"""What the iterative precoders share: their start, several starts, and the loop."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ucn_torch._checks import check_choice, check_flag, check_int, check_number, has_values
from ucn_torch._tensors import select
from ucn_torch.core import starts as start_rules
from ucn_torch.core.loop import Callback, Outcome, Stepper, iterate
from ucn_torch.core.network import Network
from ucn_torch.core.stopping import StoppingRule
from ucn_torch.precoders.base import Precoder
from ucn_torch.problem import Problem, require_problem_memory

_STARTS = ("auto", "rzf", "local_rzf", "mrt", "random")


class IterativePrecoder(Precoder):
    """A precoder that improves a start step by step, and returns the best point it met.

    Args:
        iterations: the number of iterations; with `tolerance`, the most.
        start: `rzf` (joint), `local_rzf`, `mrt`, `random`, or `auto`: the method's own choice.
        starts: how many starts to solve as one batch. The first is `start`, the others are
            random, and each instance keeps its best.
        seed: seeds the random starts. They do not depend on the batch or the device.
        tolerance: stop an instance once its rate changes by less than this share in five
            iterations, and trial steps confirm that little is left to gain.
    """

    def __init__(
        self,
        *,
        iterations: int = 50,
        start: str = "auto",
        starts: int = 1,
        seed: int = 0,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        self.iterations = check_int("iterations", iterations)
        self.start = check_choice("start", start, _STARTS)
        self.starts = check_int("starts", starts, 1)
        self.seed = check_int("seed", seed)
        self.tolerance = (
            None if tolerance is None else check_number("tolerance", tolerance, above=0)
        )
        self.full_power = False
        self.recompute = False

    def extra_repr(self) -> str:
        options = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        del options["training"]
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def _stepper(self, network: Network) -> Stepper[Any]:
        raise NotImplementedError

    def _own_start(self, network: Network) -> Tensor:
        return start_rules.joint_rzf(network)

    def _set_flags(self, *, full_power: bool, recompute: bool = False) -> None:
        self.full_power = check_flag("full_power", full_power)
        self.recompute = check_flag("recompute", recompute)

    def _require_memory(self, problem: Problem) -> None:
        if self.starts > 1 and has_values(problem.channels):
            require_problem_memory(problem.channels.shape, problem.channels.dtype, self.starts)

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        return self._run(network, start, callback, self._own_start, lambda of, _: self._stepper(of))

    def _run(
        self,
        network: Network,
        start: Tensor | None,
        callback: Callback | None,
        own_start: Callable[[Network], Tensor],
        stepper: Callable[[Network, Tensor], Stepper[Any]],
    ) -> Outcome:
        if start is None:
            start = own_start(network) if self.start == "auto" else self._named_start(network)
        else:
            start = network.links.within_limits(start, self.full_power)
        if self.starts == 1:
            return self._iterate(network, stepper(network, start), start, callback)
        count = len(start)
        index = torch.arange(count * self.starts, device=start.device)
        instance, draw = index // self.starts, index % self.starts
        copies = network.instances(instance)
        others = start_rules.scattered_start(copies, self.seed, draw)
        others = copies.links.within_limits(others, self.full_power)
        start = select(draw == 0, start[instance], others)
        outcome = self._iterate(copies, stepper(copies, start), start, callback)
        return _best_of_starts(outcome, count, self.starts)

    def _named_start(self, network: Network) -> Tensor:
        if self.start == "random":
            return start_rules.random_start(network, self.seed)
        if self.start == "mrt":
            return start_rules.mrt(network)
        if self.start == "rzf":
            return start_rules.joint_rzf(network)
        return start_rules.local_rzf(network)

    def _iterate(
        self, network: Network, stepper: Stepper[Any], start: Tensor, callback: Callback | None
    ) -> Outcome:
        tolerance = self.tolerance
        return iterate(
            network,
            stepper,
            start,
            iterations=self.iterations,
            stopping=None if tolerance is None else StoppingRule(tolerance, self.full_power),
            recompute=self.recompute,
            callback=callback,
        )


def _best_of_starts(outcome: Outcome, count: int, starts: int) -> Outcome:
    rates = outcome.trajectory.nan_to_num(0.0).view(count, starts, -1)
    winner = rates.amax(2).argmax(1) + starts * torch.arange(count, device=rates.device)
    return Outcome(
        outcome.position[winner],
        rates.amax(1),
        outcome.iterations.view(count, starts).amax(1),
        outcome.converged[winner],
    )
