"""What the iterative precoders share: their start, several starts, and the loop."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.checks import check_choice, check_flag, check_int, check_number, has_values
from ucn_torch._support.tensors import select
from ucn_torch.precoders.base import Precoder, Solution
from ucn_torch.precoders.implicit import detached, with_implicit_gradient
from ucn_torch.problem import Problem, require_solving_memory
from ucn_torch.solvers.core import starts as start_rules
from ucn_torch.solvers.core.antenna_start import within_antenna_limits
from ucn_torch.solvers.core.forms import Choice, Form, by_form
from ucn_torch.solvers.core.loop import Callback, Outcome, iterate
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.saddles import (
    reinitialise_zero_streams,
    silence_unreachable,
    without_collinear_users,
)
from ucn_torch.solvers.core.selection import selected_streams
from ucn_torch.solvers.core.stopping import StoppingRule
from ucn_torch.solvers.implicit.phases import with_real_gains
from ucn_torch.solvers.symplectic.forms import trial_steps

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

    # For the layers without this option, and those that were pickled before it was one.
    backward = "unrolled"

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

    def solve(
        self, problem: Problem, *, start: Tensor | None = None, callback: Callback | None = None
    ) -> Solution:
        if self.backward == "unrolled" or not isinstance(problem, Problem):
            return super().solve(problem, start=start, callback=callback)
        start = start.detach() if isinstance(start, Tensor) else start
        solution = super().solve(detached(problem), start=start, callback=callback)
        precoder = with_implicit_gradient(problem, solution.precoder, self.full_power)
        return solution._replace(precoder=precoder)

    def _solve_problem(
        self, problem: Problem, start: Tensor | None, callback: Callback | None
    ) -> Solution:
        solution = super()._solve_problem(problem, start, callback)
        if start is None or start.requires_grad or not solution.precoder.requires_grad:
            return solution
        # Where no step improved on a given start, the result is a constant, though a solution.
        kept = solution.history[..., -1] <= solution.history[..., 0]
        if not (self.iterations and has_values(kept) and kept.any()):
            return solution
        implicit = with_implicit_gradient(problem, solution.precoder, self.full_power)
        precoder = select(kept, implicit, solution.precoder)
        if kept.all() and any(weight.requires_grad for weight in self._weights().values()):
            precoder.register_hook(_warn_of_idle_weights)
        return solution._replace(precoder=precoder)

    def _forms(self, network: Network) -> Choice[Any]:
        """Return the `Form` in which each instance is solved."""
        raise NotImplementedError

    def _annealing(self, network: Network) -> Tensor | None:
        """Return the logarithm of the noise that each step assumes, `[N, steps]`, if not 1."""
        return None

    def _set_flags(self, *, full_power: bool, recompute: bool = False) -> None:
        self.full_power = check_flag("full_power", full_power)
        self.recompute = check_flag("recompute", recompute)

    def _set_backward(self, backward: str) -> None:
        self.backward = check_choice("backward", backward, ("unrolled", "implicit"))

    def _require_memory(self, problem: Problem) -> None:
        if self.starts > 1 and has_values(problem.channels):
            require_solving_memory(problem, self.starts)

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        choice = self._forms(network)

        def solve(form: Form, part: Network, start: Tensor | None) -> Outcome:
            # Of a mixed batch, the last part reports, so that each number comes once.
            return self._solve_in_form(
                form, part, start, callback if form is choice[-1][0] else None
            )

        outcome = by_form(network, choice, start, solve)
        if self.backward == "unrolled":
            return outcome
        return outcome._replace(position=with_real_gains(network, outcome.position))

    def _solve_in_form(
        self, form: Form, whole: Network, given: Tensor | None, callback: Callback | None
    ) -> Outcome:
        network, incumbent = without_collinear_users(whole), None
        if given is None:
            start = self._first_position(form, network)
        else:
            given = whole.within_limits(given, self.full_power)
            start = reinitialise_zero_streams(
                network, given, lambda: form.start(network.single_antenna())
            )
        if network is not whole:
            start = silence_unreachable(network, start)
        if start is not given and given is not None:
            incumbent = whole.point(given)
        if network is not whole or incumbent is not None:
            start = network.within_limits(start, self.full_power)
        # A given start may be optimal already, and more noise would lead away from it.
        log_noise = self._annealing(network) if given is None else None
        if self.starts == 1:
            return self._iterate(form, network.annealed(log_noise), start, incumbent, callback)
        # Each copy of an instance keeps its entries together.
        count, entries = len(start), network.ties.groups
        index = torch.arange(count * self.starts, device=start.device)
        instance = index // (entries * self.starts) * entries + index % entries
        draw = index // entries % self.starts
        copies = network.instances(instance)
        if log_noise is not None:
            copies = copies.annealed(log_noise[instance])
        others = start_rules.other_start(copies.single_antenna(), self.seed, draw, form.start)
        others = copies.within_limits(silence_unreachable(copies, others), self.full_power)
        start = select(draw == 0, start[instance], others)
        if incumbent is not None:
            incumbent = Point(*(field[instance] for field in incumbent))
        outcome = self._iterate(form, copies, start, incumbent, callback)
        copies_last = (
            field.unflatten(0, (-1, self.starts, entries)).movedim(1, 2) for field in outcome
        )
        return _best_of_starts(
            Outcome(*(field.flatten(0, 2) for field in copies_last)), count, self.starts
        )

    def _first_position(self, form: Form, network: Network) -> Tensor:
        if self.start == "auto":
            return within_antenna_limits(network, lambda part: form.start(selected_streams(part)))
        if self.start == "random":
            return start_rules.random_start(network.single_antenna(), self.seed)
        named = {
            "mrt": start_rules.mrt,
            "rzf": start_rules.joint_rzf,
            "local_rzf": start_rules.local_rzf,
        }
        return named[self.start](network.single_antenna())

    def _iterate(
        self,
        form: Form,
        network: Network,
        start: Tensor,
        incumbent: Point | None,
        callback: Callback | None,
    ) -> Outcome:
        stopping = None
        if self.tolerance is not None:
            trial = partial(trial_steps, full_power=self.full_power)
            stopping = StoppingRule(self.tolerance, self.full_power, trial)
        return iterate(
            network,
            form.stepper(network, start),
            start,
            iterations=self.iterations,
            incumbent=incumbent,
            stopping=stopping,
            recompute=self.recompute,
            callback=callback,
        )


def _warn_of_idle_weights(gradient: Tensor) -> None:
    warnings.warn(
        "no layer improved on the given start, so the layers' weights get a gradient of zero; "
        "train from a worse start, or on solve(problem).trajectory",
        stacklevel=1,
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
