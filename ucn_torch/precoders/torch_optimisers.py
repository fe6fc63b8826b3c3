"""What a user would write instead: a stock optimiser on the normalised precoder, by autograd.

Both get the package's packed products and the tuned start of the gradient methods, so they are
faster than a dense version. They solve a batch one by one, and pass no gradient to the problem.
"""

import contextlib
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ucn_torch._support.checks import check_int, check_number
from ucn_torch._support.tensors import as_pairs, from_pairs, scale
from ucn_torch.precoders.base import RATE_FIELDS, Precoder, Solution
from ucn_torch.problem import Problem
from ucn_torch.solvers.baselines.starts import gradient_start
from ucn_torch.solvers.core.loop import Callback, Outcome
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.selection import selected_streams
from ucn_torch.solvers.kernels import plain_operators

_ADAM_BETAS = (0.9, 0.99)


class _Spent(Exception):
    pass


class _AutogradPrecoder(Precoder):
    """An iteration is one evaluation of the rate and its gradient, those of a search included."""

    _differentiable = False
    _supported = RATE_FIELDS

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self.iterations = check_int("iterations", iterations, 1)

    def _minimise(self, variable: Tensor, loss: Callable[[], Tensor]) -> None:
        raise NotImplementedError

    def _solve_problem(
        self, problem: Problem, start: Tensor | None, callback: Callback | None
    ) -> Solution:
        # The kernels' layout of the links is slow under autograd.
        with plain_operators():
            return super()._solve_problem(problem, start, callback)

    @torch.no_grad()
    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        if start is None:
            start = gradient_start(selected_streams(network))
        entries = network.ties.groups
        if len(start) == entries:
            return self._solve_one(network, start, callback)
        # L-BFGS searches along one line, which would couple the instances.
        starts = network.links.unpack(start)
        found: list[Outcome] = []
        for index in torch.arange(len(start), device=start.device).split(entries):
            part, is_last = network.instances(index), len(found) == len(start) // entries - 1
            one = self._solve_one(
                part, part.links.pack(starts[index]), callback if is_last else None
            )
            found.append(one._replace(position=part.links.unpack(one.position)))
        precoders, *rest = map(torch.cat, zip(*found, strict=True))
        return Outcome(network.links.pack(precoders), *rest)

    def _solve_one(self, network: Network, start: Tensor, callback: Callback | None) -> Outcome:
        best = network.within_limits(start, full_power=True)
        variable = as_pairs(best).detach().clone().requires_grad_()
        rates: list[Tensor] = []
        best_rate = -math.inf

        @torch.enable_grad()
        def loss() -> Tensor:
            nonlocal best, best_rate
            # The packing has spare slots, where a BS does not serve: they must stay silent.
            served = scale(from_pairs(variable), network.links.active)
            position = network.within_limits(served, full_power=True)
            rate = network.ties.of_instances(network.point(position).value)
            rates.append(network.ties.to_entries(rate.detach()))
            if rate.item() > best_rate:
                best, best_rate = position.detach(), rate.item()
            if callback is not None and len(rates) > 1:
                callback(len(rates) - 1)
            if len(rates) > self.iterations:
                raise _Spent
            (variable.grad,) = torch.autograd.grad(-rate.sum(), variable)
            return -rate.detach().sum()

        with contextlib.suppress(_Spent):
            self._minimise(variable, loss)
        steps = torch.full_like(rates[0], len(rates) - 1, dtype=torch.int64)
        outcome = Outcome(best, torch.stack(rates, 1), steps, torch.zeros_like(steps).bool())
        return outcome.extended(self.iterations + 1)


class AdamPrecoder(_AutogradPrecoder):
    """`torch.optim.Adam`, whose step falls to zero along a cosine.

    Args:
        learning_rate: the first step, as a share of the start's root-mean-square entry.
    """

    def __init__(self, *, iterations: int = 200, learning_rate: float = 0.15) -> None:
        super().__init__(iterations)
        self.learning_rate = check_number("learning_rate", learning_rate, above=0)

    def _minimise(self, variable: Tensor, loss: Callable[[], Tensor]) -> None:
        step = self.learning_rate * variable.detach().square().mean().sqrt().item()
        optimiser = torch.optim.Adam([variable], lr=step, betas=_ADAM_BETAS, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.iterations)
        while True:
            loss()
            optimiser.step()
            schedule.step()


class LBFGSPrecoder(_AutogradPrecoder):
    """`torch.optim.LBFGS` with the strong Wolfe search.

    Args:
        history: how many past steps it keeps.
    """

    def __init__(self, *, iterations: int = 200, history: int = 10) -> None:
        super().__init__(iterations)
        self.history = check_int("history", history, 1)

    def _minimise(self, variable: Tensor, loss: Callable[[], Tensor]) -> None:
        torch.optim.LBFGS(
            [variable],
            max_iter=self.iterations,
            max_eval=self.iterations + 1,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=self.history,
            line_search_fn="strong_wolfe",
        ).step(loss)
