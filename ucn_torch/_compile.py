"""Computations on a `Problem` as one operator, which `torch.compile` calls and does not look into.

Inductor loses the solvers' conjugates, and takes minutes over their loops. The
operator's backward pass computes the result again, this time with autograd.
"""

from ast import literal_eval
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.torch_internals import eager_dispatch, is_exporting
from ucn_torch.problem import Problem, flatten_problem, unflatten_problem

# From a problem, further tensors and options that are Python literals, to tensors.
Computation = Callable[[Problem, Sequence[Tensor], Any], Sequence[Tensor]]

_COMPUTATIONS: dict[str, Computation] = {}


def register(name: str, computation: Computation) -> None:
    _COMPUTATIONS[name] = computation


def is_compiled() -> bool:
    """Whether `torch.compile` is tracing. An exported program must hold plain operators."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()


def call(
    name: str, problem: Problem, others: Sequence[Tensor], options: Any, blanks: Sequence[Tensor]
) -> list[Tensor]:
    """Run a registered computation, whose results have the shapes and types of `blanks`."""
    fields, layout = flatten_problem(problem)
    request = repr((name, len(fields), layout, options))
    return torch.ops.ucn_torch.compute(request, [*fields, *others], list(blanks))


def _run(request: str, inputs: list[Tensor]) -> Sequence[Tensor]:
    name, count, layout, options = literal_eval(request)
    return _COMPUTATIONS[name](unflatten_problem(inputs[:count], layout), inputs[count:], options)


def _own_copy(tensor: Tensor) -> Tensor:
    """An operator's results share no memory, and have the strides that it promised."""
    return tensor.detach().resolve_conj().clone(memory_format=torch.contiguous_format)


def _like(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


@torch.library.custom_op("ucn_torch::compute", mutates_args=())
def _compute(request: str, inputs: list[Tensor], blanks: list[Tensor]) -> list[Tensor]:
    with eager_dispatch(), torch.no_grad():
        return [_own_copy(result) for result in _run(request, inputs)]


@torch.library.custom_op("ucn_torch::gradients", mutates_args=())
def _gradients(
    request: str, inputs: list[Tensor], wanted: list[int], upstream: list[Tensor]
) -> list[Tensor]:
    with eager_dispatch(), torch.enable_grad():
        inputs = [tensor.detach().requires_grad_(i in wanted) for i, tensor in enumerate(inputs)]
        pairs = zip(_run(request, inputs), upstream, strict=True)
        results, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        leaves = [inputs[index] for index in wanted]
        found = torch.autograd.grad(results, leaves, weights, materialize_grads=True)
        return [_own_copy(gradient) for gradient in found]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.request, tensors, blanks = inputs
    ctx.wanted = [index for index, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.blanks = len(blanks)
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, upstream: list[Tensor]) -> tuple[None, list[Any], list[None]]:
    inputs = list(ctx.saved_tensors)
    found = torch.ops.ucn_torch.gradients(ctx.request, inputs, ctx.wanted, upstream)
    by_index = dict(zip(ctx.wanted, found, strict=True))
    return None, [by_index.get(index) for index in range(len(inputs))], [None] * ctx.blanks


_compute.register_fake(lambda request, inputs, blanks: _like(blanks))
_gradients.register_fake(lambda request, inputs, wanted, _: _like([inputs[i] for i in wanted]))
_compute.register_autograd(_backward, setup_context=_remember)
