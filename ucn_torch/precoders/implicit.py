"""Gives a solved precoder the gradient of a solution, and keeps only it and the problem."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ucn_torch import _compile
from ucn_torch._support.precision import full_precision
from ucn_torch.problem import Problem, flatten_problem, unflatten_problem
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.implicit.adjoint import linearised_loss
from ucn_torch.solvers.kernels import plain_operators


def detached(problem: Problem) -> Problem:
    tensors, layout = flatten_problem(problem)
    return unflatten_problem([tensor.detach() for tensor in tensors], layout)


def with_implicit_gradient(problem: Problem, precoder: Tensor, full_power: bool) -> Tensor:
    """Return `precoder` as the function of `problem` that a solution is."""
    precoder = precoder.detach()
    if 0 in problem.batch_shape:
        return precoder
    if _compile.is_compiled():
        return _compile.call("implicit", problem, [precoder], full_power, [precoder])[0]
    return _attach(problem, [precoder], full_power)[0]


def _attach(problem: Problem, others: Sequence[Tensor], full_power: bool) -> list[Tensor]:
    fields, layout = flatten_problem(problem)
    return [_Solved.apply(layout, full_power, *others, *fields)]


_compile.register("implicit", _attach)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(layout: Any, full_power: bool, precoder: Tensor, *fields: Tensor) -> Tensor:
        return precoder.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.layout, ctx.full_power, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[3:]
        request = ctx.layout, ctx.full_power, wanted
        found = iter(_Gradients.apply(request, upstream, *ctx.saved_tensors))
        return None, None, None, *(next(found) if needed else None for needed in wanted)


class _Gradients(torch.autograd.Function):
    """A function of its own, so that it gets plain tensors under `torch.func` too."""

    @staticmethod
    def forward(
        request: Any, upstream: Tensor, precoder: Tensor, *fields: Tensor
    ) -> tuple[Tensor, ...]:
        layout, full_power, wanted = request
        with full_precision(precoder.device), plain_operators(), torch.enable_grad():
            copies = [x.detach().requires_grad_(y) for x, y in zip(fields, wanted, strict=True)]
            network = network_of(unflatten_problem(copies, layout))
            shape = *network.serving.shape, -1
            upstream = upstream.detach().resolve_conj().reshape(shape)
            loss = linearised_loss(network, precoder.reshape(shape), upstream, full_power).sum()
            leaves = [field for field in copies if field.requires_grad]
            if not loss.requires_grad:
                return tuple(map(torch.zeros_like, leaves))
            return torch.autograd.grad(loss, leaves, materialize_grads=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> Any:
        raise RuntimeError('backward="implicit" has no second derivative; use backward="unrolled"')
